"""A node's process, from a clean start to a clean end."""

import signal
from collections.abc import Callable, Sequence
from importlib import import_module

import rclpy
from rclpy.exceptions import ParameterException
from rclpy.executors import SingleThreadedExecutor
from rclpy.signals import SignalHandlerOptions

from kvil_ros.common.errors import KvilError, concerning
from kvil_ros.ros.plumbing.dds import announce_often, avoid_shared_memory

_MODULES = {
    "perception": "perception.node",
    "learner": "learner.node",
    "controller": "controller.node",
    "watchdog": "watchdog",
    "markers": "markers",
    "recorder": "recorder.node",
    "simulator": "simulator.node",
}


def on_interrupt() -> Callable[[], bool]:
    """Make Ctrl-C and SIGTERM set a flag, so that a node can still publish on its way out. Returns its getter."""
    caught = []
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda *_: caught.append(True))
    return lambda: bool(caught)


def run_node(role: str, ros_arguments: Sequence[str]) -> None:
    """Run the node `kvil_<role>`, whose class has `tick(executor)` for one turn of its loop and may have `close()`."""
    interrupted = on_interrupt()
    announce_often()
    if role in ("controller", "watchdog"):
        avoid_shared_memory()
    module = import_module(f"kvil_ros.ros.nodes.{_MODULES[role]}")
    with concerning(f"kvil_{role}"):
        try:
            rclpy.init(args=list(ros_arguments), signal_handler_options=SignalHandlerOptions.NO)
            node = getattr(module, f"{role.capitalize()}Node")()
        except (ParameterException, RuntimeError, ValueError) as error:
            raise KvilError(str(error)) from error
    executor = SingleThreadedExecutor()
    executor.add_node(node)
    try:
        while not interrupted():
            node.tick(executor)
    finally:
        if hasattr(node, "close"):
            node.close(executor)
        executor.shutdown()
        node.destroy_node()
        rclpy.shutdown()
