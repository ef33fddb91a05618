"""What `kvil doctor` checks of an arm's driver. Each check yields problems with their remedies, and moves nothing."""

import math
from collections.abc import Iterator
from contextlib import suppress
from itertools import combinations
from typing import Any

from geometry_msgs.msg import WrenchStamped
from sensor_msgs.msg import JointState

from kvil_ros.common.errors import KvilError
from kvil_ros.ros.clients.connection import Connection
from kvil_ros.ros.plumbing.parameters import GRIPPER_ACTIONS, NONE
from kvil_ros.ros.plumbing.qos import SHARED

_LISTENING, _ANSWERING = 1.0, 3.0  # seconds
_ROBOTIQ = (
    "if a Robotiq's fails to activate on Jazzy, name the joint's set_gripper_max_effort and set_gripper_max_velocity "
    "as its max_effort_interface and max_velocity_interface"
)


def _heard(connection: Connection, kind: type, topic: str) -> list[Any]:
    """The messages of a second, from the first one on."""
    heard: list[Any] = []
    subscription = connection.node.create_subscription(kind, topic, heard.append, SHARED)
    if connection.spin_until(lambda: heard, _ANSWERING):
        connection.spin_until(lambda: False, _LISTENING)
    connection.node.destroy_subscription(subscription)
    return heard


def joint_state_problems(connection: Connection, topic: str) -> Iterator[str]:
    """Several publishers are usual, such as an arm's and its gripper's. Two that give the same joint are not."""
    lists = {tuple(message.name) for message in _heard(connection, JointState, topic)}
    for first, second in combinations(sorted(lists), 2):
        if shared := set(first) & set(second):
            nodes = sorted({one.node_name for one in connection.node.get_publishers_info_by_topic(topic)})
            yield f"joint states: two of {', '.join(nodes)} give {min(shared)} on {topic}; end one, or set joint_topic"
            return


def _controller_states(connection: Connection, manager: str) -> dict[str, str] | None:
    """By name, or None if ros2_control or that manager is absent."""
    service = connection.node.resolve_service_name(f"{manager}/list_controllers")
    if service in dict(connection.node.get_service_names_and_types()):
        with suppress(ModuleNotFoundError, KvilError):
            from controller_manager_msgs.srv import ListControllers

            return {one.name: one.state for one in connection.call(ListControllers, service, _ANSWERING).controller}
    return None


def controller_problems(connection: Connection, settings: dict[str, Any]) -> Iterator[str]:
    """Of the arm's position controller and of the gripper's. `settings` are kvil_controller's parameters."""
    manager = settings["controller_manager"]
    here = connection.node.get_namespace()
    if manager and connection.node.get_node_names_and_namespaces().count((manager, here)) > 1:
        yield f"controllers: two nodes are called {manager}; run the gripper's controllers in the arm's"
        return
    if (states := _controller_states(connection, manager or "controller_manager")) is None:
        if manager:
            yield f"controllers: {manager} does not answer; start the arm's driver"
        return
    if topic := settings["position_topic"]:
        name = topic.split("/")[-2:][0]
        if name not in states:
            yield f"controllers: {name} is not loaded; run `ros2 run controller_manager spawner {name} --inactive`"
        elif states[name] != "active" and not (manager and states[name] == "inactive"):
            yield f"controllers: {name} is {states[name]}; activate it with `ros2 control switch_controllers`"
    name = settings["gripper_action"].split("/")[-2:][0]
    if settings["gripper"] in GRIPPER_ACTIONS and states.get(name, "active") != "active":
        yield f"controllers: {name} is {states[name]}; activate it, and {_ROBOTIQ}"


def force_problems(connection: Connection, settings: dict[str, Any]) -> Iterator[str]:
    """Of the sensor, if the controller would use one."""
    if not settings["force_topic"] or not (settings["position_topic"] or settings["gripper"] != NONE):
        return
    topic = connection.node.resolve_topic_name(settings["force_topic"])
    forces = [
        (one.wrench.force.x, one.wrench.force.y, one.wrench.force.z) for one in _heard(connection, WrenchStamped, topic)
    ]
    if not forces:
        yield f"force sensor: nothing arrives on {topic}; start its broadcaster, or set force_topic"
    elif not math.isfinite(sum(forces[-1])):
        yield f"force sensor: {topic} has NaN; give its broadcaster all three axes of the force"
    elif len(forces) > 1 and len(set(forces)) == 1 and not settings["use_sim_time"]:
        yield f"force sensor: {topic} never changes, as with mock hardware or a sensor that is off; check its driver"
