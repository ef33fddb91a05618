"""The controller on the simulated arm in one process, for tests and benchmarks."""

from collections.abc import Callable
from concurrent.futures import Executor, Future

import numpy as np

from kvil_ros.common.settings import fields_of
from kvil_ros.control.controller import Controller, Mode
from kvil_ros.control.scene import Observation
from kvil_ros.control.settings import ControlSettings
from kvil_ros.execution.executor import TaskExecutor
from kvil_ros.geometry.rigid import pose_from_quaternion, transform
from kvil_ros.ros.bringup import graph
from kvil_ros.sim.drivers import Crisp, Driver
from kvil_ros.sim.in_gripper import HeldTrial
from kvil_ros.sim.robots import STEP
from kvil_ros.skill.model import Skill

Eyes = Callable[[HeldTrial], Observation | None]
LATENCY_STEPS = 60  # from an image to its observation


class AtOnce(Executor):
    def submit(self, work, *arguments):
        future = Future()
        try:
            future.set_result(work(*arguments))
        except Exception as error:
            future.set_exception(error)
        return future


def preset_settings(**arguments: str) -> dict:
    """The controller's settings under those launch arguments."""
    values = graph.nodes("robot", arguments | {"side": "arm"})[0].parameters
    return {name: values[name] for name in fields_of(ControlSettings) if name in values}


def command(driver: Driver, controller: Controller, wrench: np.ndarray, sends_target: bool) -> None:
    """Give a stand-in what the node would publish."""
    if controller.servo is None:
        driver.take_wrench(controller.for_driver(wrench).copy())
    elif controller.mode is not Mode.ZERO_FORCE:
        driver.take_positions(controller.servo.command.copy())
    if sends_target and controller.mode is not Mode.ZERO_FORCE:
        driver.take_target(pose_from_quaternion(controller.body["position"][0], controller.body["orientation"][0]))
        if isinstance(driver, Crisp) and controller.is_following:
            driver.take_posture(controller.joints.posture())


def true_eyes(trial: HeldTrial) -> Observation:
    """The simulator's truth in place of perception."""
    points = trial.true_points()
    return Observation(trial.time, points, dict.fromkeys(points, 1.0))


def camera_eyes(names: list[str]) -> Eyes:
    """Perception from rendered pixels, with the model of the simulated objects."""
    from kvil_ros.perception.models.model import DEMO_MODEL, load_object_model
    from kvil_ros.perception.tracking.tracker import Tracker

    model = load_object_model(DEMO_MODEL)
    tracker = Tracker(model, names)

    def look(trial: HeldTrial) -> Observation:
        found = tracker.update(trial.capture(trial.time))
        points = {name: transform(trial.layout.camera_to_world, d.points) for name, d in found.items()}
        return Observation(trial.time, points, {name: d.confidence for name, d in found.items()}, model.id)

    return look


class Rig:
    """`eyes` look every `period` steps. `wire` stands between the arm and the controller, for faults to be injected."""

    def __init__(
        self, trial: HeldTrial, settings: ControlSettings | None = None, eyes: Eyes = true_eyes, period: int = 100
    ) -> None:
        self.trial, self.controller, self.eyes = trial, Controller(settings or ControlSettings()), eyes
        self.executor = TaskExecutor(self.controller, AtOnce())
        self.wire: Callable[[list[float]], list[float] | None] = lambda state: state
        self.clock_offset, self.driver, self.sends_target = 0.0, Driver(trial.arm), False
        self._period, self._steps = period, 0
        self._pending: Observation | None = None

    def step(self) -> np.ndarray | None:
        """One millisecond. Returns the wrench that was commanded."""
        trial, now = self.trial, self.trial.time + self.clock_offset
        if (state := self.wire(trial.arm.state().tolist())) is not None:
            self.controller.sense(now, state)
        if self._steps % self._period == 0:
            self._pending = self.eyes(trial)
        elif self._steps % self._period == LATENCY_STEPS and self._pending is not None:
            self.executor.observe(self._pending)
        if (wrench := self.controller.step(now)) is not None:
            wrench = wrench.copy()
            command(self.driver, self.controller, wrench, self.sends_target)
        if self._steps % 25 == 0:
            self.executor.update()
        if self._steps % self.driver.period == 0:
            self.driver.cycle()
        trial.arm.step()
        self._steps += 1
        return wrench

    def run(self, seconds: float) -> list[np.ndarray | None]:
        return [self.step() for _ in range(round(seconds / STEP))]

    def start(self, skill: Skill, speed_scale: float = 1.0) -> None:
        """Returns when the driver check has passed or failed."""
        self.executor.start(self.executor.planner(skill, "", speed_scale)())
        while self.controller.checking_driver:
            self.step()
        self.executor.update()

    def finish(self, limit: float = 40.0) -> str:
        """Run until the motion ends, and return the cause."""
        deadline = self.trial.time + limit
        while self.controller.mode is Mode.MOVING and self.trial.time < deadline:
            self.step()
        return self.controller.outcome.cause if self.controller.outcome else "timeout"
