"""What the parts of the executor share during one goal."""

from collections import deque
from collections.abc import Callable, Generator
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from kvil_ros.control.controller import Controller
from kvil_ros.control.scene import Observation
from kvil_ros.documents.tracks import HAND
from kvil_ros.execution.gripper import Gripper
from kvil_ros.execution.monitors import TargetMonitor
from kvil_ros.execution.senses import Senses
from kvil_ros.execution.steps import Event, FaultError, until, wait_for
from kvil_ros.execution.task_state import TaskState
from kvil_ros.planning.admission import Admitted
from kvil_ros.planning.grasps import TooHeavyError
from kvil_ros.planning.motions import MotionBuilder
from kvil_ros.planning.situation import Situation
from kvil_ros.skill.frames import known_points
from kvil_ros.skill.model import GOAL, Stage

if TYPE_CHECKING:
    from kvil_ros.planning.collision.cell import Cell
    from kvil_ros.planning.collision.links import Links

_PLANNING_TIMEOUT = 30.0  # seconds

T = TypeVar("T")


@dataclass(eq=False)
class Context:
    """The arm, its senses and its task.

    Attributes:
        worker: The thread for all that takes longer than a period of the control loop.
        remember: Has what is held written to its file.
        goal: None for a recovery, and for the way home.
        links, cell: None without a gripper. The cell is that of the last plan.
        keeps_gripper: Whether the goal leaves the gripper as it is.
        home: The tool's (4, 4) pose to go to, if that is all there is to do.
        target: The monitor of the object that the arm last went to.
        phase: One of `paths.PHASES`.
    """

    controller: Controller
    gripper: Gripper
    senses: Senses
    worker: Executor
    events: deque[Event]
    remember: Callable[[], None]
    state: TaskState
    goal: Admitted | None
    links: "Links | None"
    keeps_gripper: bool = False
    home: np.ndarray | None = None
    cell: "Cell | None" = None
    target: TargetMonitor | None = None
    phase: str = ""

    def note(self, kind: str, text: str) -> None:
        """Put an `Event` into the goal's record."""
        self.events.append(Event(self.controller.now, kind, text))

    def situation(self, since: float = np.inf, with_trail: bool = True) -> Situation:
        """A snapshot of the arm, its load and the map, for a planner.

        Args:
            since: The newest depth image is included if it was taken after this time.
            with_trail: Whether to include the poses that the tool has passed.
        """
        joints, state = self.controller.joints, self.state
        angles = np.zeros(0) if joints is None else joints.joints["angle"].copy()
        seen, trail = self.senses.surveyed_since(since), state.trail.trail() if with_trail else None
        return Situation(self.controller.tool, angles, self.gripper.width, seen, state.scene, state.held, trail)

    def work(self, job: Callable[[], T]) -> Generator[None, None, T]:
        """Run a `job` on the worker thread, wait for it, and return its result.

        Whatever it raises becomes a fault, since the arm must go on being held.
        """
        future = self.worker.submit(job)
        yield from until(self.controller, future.done, _PLANNING_TIMEOUT, "no_way", "planning the rest takes too long")
        if error := future.exception():
            raise FaultError("too_heavy" if isinstance(error, TooHeavyError) else "no_way", str(error)) from error
        return future.result()

    def corrected(self, observation: Observation) -> Observation:
        """The observation, with the error of the hand-eye calibration taken out as far as that is known.

        Points that the skill has never seen are NaN.
        """
        shapes = self.goal.skill.shapes if self.goal else {}
        known = {name: known_points(shapes[name], own) for name, own in observation.points.items() if name in shapes}
        observation = replace(observation, points=observation.points | known)
        return observation if self.state.scene is None else self.state.scene.corrected(observation)

    def points_of(self, name: str, since: float, is_sure: bool = True) -> np.ndarray | None:
        """An object's (P, 3) points as the camera shows them, or None if the newest observation lacks them.

        Args:
            since: The image must have been taken after this time.
            is_sure: Whether perception must have `min_confidence` in the object.
        """
        if self.goal is not None:
            model_id, shape = self.goal.seen.model_id, self.goal.skill.shapes[name]
        elif self.state.held is not None and self.state.held.name == name and self.senses.observation is not None:
            model_id, shape = self.senses.observation.model_id, self.state.held.points  # a recovery knows only its load
        else:
            return None
        confidence = self.controller.settings.min_confidence if is_sure else 0.0
        points = self.senses.points_of(name, model_id, since, confidence)
        return known_points(shape, points) if points is not None and points.shape == shape.shape else None

    def wait_for_points(self, name: str, since: float) -> Generator[None, None, np.ndarray | None]:
        """Wait for an image from after the time `since` that shows the object `name` with confidence.

        Returns its (P, 3) points in the base frame, or None after `perception_timeout`.
        """
        patience = self.controller.settings.perception_timeout
        yield from wait_for(self.controller, lambda: self.points_of(name, since) is not None, patience)
        return self.points_of(name, since)

    @property
    def builder(self) -> MotionBuilder:
        """Makes motions of the fingertips that follow no skill, at the goal's speed."""
        return MotionBuilder(self.controller.settings, self.goal.speed_scale if self.goal else 1.0)

    @property
    def carries(self) -> bool:
        """Whether an object is in the gripper, which might be a vessel."""
        if self.links is None:
            return self.goal is not None and self.goal.slave != HAND
        return self.state.held is not None

    @property
    def is_finished(self) -> bool:
        """Whether none of the skill's goals is left."""
        return self.goal is None or self.state.reached >= self.goal.goal_count

    def goal_stage(self, number: int) -> Stage:
        """The skill's goal with that number, from 1."""
        assert self.goal is not None
        return [stage for stage in self.goal.skill.stages[self.goal.slave] if stage.role == GOAL][number - 1]

    def shows_result(self, number: int) -> bool:
        """Whether the moved object stays at the skill's goal with that number, where the camera can check it."""
        if self.goal is None or number < self.goal.goal_count:
            return False
        last = self.goal.skill.stages[self.goal.slave][-1]
        is_let_go = self.goal.slave != HAND and self.goal.skill.grip_of(self.goal.slave).lets_go
        touches = last.touch is not None and self.links is not None
        return last.role == GOAL and last.cycle is None and (is_let_go or not touches)
