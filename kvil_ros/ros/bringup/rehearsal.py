"""The real nodes beside the simulated cell, in a private ROS domain: for `kvil demo` and the benchmarks."""

import json
import os
import subprocess
import threading
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from sensor_msgs.msg import Image
from std_srvs.srv import Trigger

from kvil_ros import msg
from kvil_ros.common.errors import KvilError
from kvil_ros.geometry.tree import seconds
from kvil_ros.recordings.codecs import decode_color
from kvil_ros.ros.bringup import graph
from kvil_ros.ros.bringup.runner import KVIL, Runner, private_network
from kvil_ros.ros.clients.client import Client
from kvil_ros.ros.clients.connection import Connection
from kvil_ros.ros.clients.runs import Result

_START_TIME, _RUN_TIME = 180.0, 900.0  # seconds
_SETTLED_FRAMES = 8  # for perception to have learned the instances' shapes
_SETTLING_TIME = 2.2  # simulated seconds after a whole task, in which what was let go may still fall
IMAGE_RATE = 5.0  # a second, during a whole task


def robotiq_preset() -> str:
    """The name of the Robotiq's preset for this release of ROS."""
    return "robotiq_2f85_humble" if os.environ.get("ROS_DISTRO") == "humble" else "robotiq_2f85"


class Rehearsal:
    """A running graph, and what a bystander sees of it.

    Attributes:
        images: Perception's overlays during `watching`, as (H, W, 3) RGB.
        observations, events, outcomes: The messages on those topics so far.
    """

    def __init__(self, runner: Runner, watcher: Connection, log: Path) -> None:
        self._runner, self._watcher, self._log = runner, watcher, log
        self.namespace = watcher.node.get_namespace().strip("/")
        self.images: list[np.ndarray] = []
        self.observations: list[msg.Observation] = []
        self.events: list[msg.Event] = []
        self.outcomes: list[msg.Outcome] = []
        watcher.node.create_subscription(msg.Observation, "kvil/observation", self.observations.append, 10)
        watcher.node.create_subscription(msg.Event, "kvil/event", self.events.append, 20)
        watcher.node.create_subscription(msg.Outcome, "kvil/outcome", self.outcomes.append, 10)

    def wait_until_ready(self) -> None:
        """Until perception runs, and the controller has compiled."""

        def is_ready() -> bool:
            if ended := self._runner.ended():
                raise KvilError(f"{self._log}: the {min(ended)} node ended early")
            has_controller = self._watcher.node.count_publishers(f"/{self.namespace}/kvil/state") > 0
            return len(self.observations) >= _SETTLED_FRAMES and has_controller

        if not self._watcher.spin_until(is_ready, _START_TIME):
            raise KvilError(f"{self._log}: the nodes were not ready after {_START_TIME:g} s")

    @contextmanager
    def watching(self) -> Iterator[None]:
        """Take in images and messages in another thread. A run that does not end in time is ended."""
        node, finished = self._watcher.node, threading.Event()
        node.create_subscription(Image, "kvil/overlay", lambda image: self.images.append(decode_color(image)), 10)

        def watch() -> None:
            if not self._watcher.spin_until(finished.is_set, _RUN_TIME):
                self._runner.processes["controller"].terminate()

        thread = threading.Thread(target=watch)
        thread.start()
        try:
            yield
        finally:
            finished.set()
            thread.join()

    def kvil(self, *words: str, shows_progress: bool = False) -> subprocess.CompletedProcess[str]:
        """Run a command against this graph, as a user would in a second terminal."""
        command, errors = [*KVIL, *words, "--namespace", self.namespace], None if shows_progress else subprocess.PIPE
        return subprocess.run(command, stdout=subprocess.PIPE, stderr=errors, text=True, timeout=_RUN_TIME + 60)

    def let_settle(self) -> None:
        """Let some simulated seconds pass."""

        def now() -> float:
            return seconds(self.observations[-1].header.stamp)

        until = now() + _SETTLING_TIME
        self._watcher.spin_until(lambda: now() > until, _START_TIME)

    def score(self) -> dict[str, tuple[float, float]]:
        """The simulator's truth: per condition of the task, the error and its limit."""
        conditions = json.loads(self._watcher.call(Trigger, "kvil/sim/score", 10).message)
        return {name: (error, limit) for name, (error, limit) in conditions.items()}


@contextmanager
def rehearsal(
    arguments: Mapping[str, str], roles: Collection[str], log: Path, **parameters: dict[str, Any]
) -> Iterator[Rehearsal]:
    """Run some nodes of the launch file sim. Moves this process into a private ROS domain.

    Args:
        arguments: The launch file's.
        roles: Which of its nodes to start.
        log: The file for all that they print.
        parameters: By role, those that the arguments cannot set.
    """
    environment, namespace = private_network()
    os.environ.update(environment)
    specs = [
        replace(spec, parameters=spec.parameters | parameters.get(spec.role, {}))
        for spec in graph.nodes("sim", {**arguments, "namespace": namespace})
        if spec.role in roles
    ]
    with (
        log.open("w") as output,
        Runner(specs, log=output) as runner,
        closing(Connection("kvil_demo", namespace)) as watcher,
    ):
        yield Rehearsal(runner, watcher, log)


@dataclass(frozen=True)
class Attempt:
    """How a goal ended, the simulator's `score` of it, and perception's overlays meanwhile."""

    result: Result
    score: dict[str, tuple[float, float]]
    images: list[np.ndarray]

    @property
    def passed(self) -> bool:
        """Whether the arm said that it was done, and was right."""
        return self.result.success and all(error <= limit for error, limit in self.score.values())


def rehearse(
    skill: Path,
    task: str,
    seed: int,
    objects: list[str],
    log: Path,
    on_progress: Callable[[float], None],
    model: Path | None = None,
    whole: bool = False,
) -> Attempt:
    """In the prepared scene: with the shipped model and new objects, or a discovered `model` and the demonstrated."""
    arguments = {"task": task, "seed": str(seed), "objects": ",".join(objects), "skills": str(skill.parent.resolve())}
    simulator: dict[str, Any] = {"demonstrated": model is not None}
    if model is not None:
        arguments["model"] = str(model.resolve())
    if whole:
        arguments["gripper"], simulator["image_rate"] = robotiq_preset(), IMAGE_RATE
    roles = ("controller", "watchdog", "perception", "learner", "simulator")
    with rehearsal(arguments, roles, log, simulator=simulator, learner={"keep_frames": False}) as cell:
        cell.wait_until_ready()
        with cell.watching(), Client(cell.namespace, timeout=30) as client:
            result = client.execute(skill.stem, on_progress=on_progress)
        return Attempt(result, cell.score(), cell.images)
