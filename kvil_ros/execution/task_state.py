"""How far a task has got. It outlives its goal, so that a stopped task can be resumed, or its load be set down."""

import math
from dataclasses import dataclass, field

import numpy as np

from kvil_ros.control.scene import Observation
from kvil_ros.control.settings import ControlSettings
from kvil_ros.execution.monitors import TargetMonitor
from kvil_ros.execution.trail import TrailRecorder
from kvil_ros.planning.admission import Admitted
from kvil_ros.planning.situation import ASSUMED_WEIGHT, Held, SceneMap
from kvil_ros.skill.model import Stage


@dataclass(eq=False)
class Act:
    """Something that cannot be undone and leaves nothing to see: tipping a vessel, pressing, sliding, or laps.

    It has worked if its target stayed in place from its beginning until an image after its end, which `monitor` tells.
    """

    monitor: TargetMonitor
    ended: float = math.inf

    @property
    def is_confirmed(self) -> bool:
        """Whether an image after its end has shown the target in place."""
        return self.monitor.confirmed_at > self.ended and not self.monitor.has_moved

    @property
    def is_open(self) -> bool:
        """Whether no image has settled it yet."""
        return not (self.is_confirmed or self.monitor.has_moved)


def task_key(goal: Admitted) -> tuple[str, int, bytes]:
    """A value that is equal for two goals of the same task, although each loads the skill anew."""
    return goal.slave, goal.repeats, goal.skill.goal_of(goal.slave).constraints[0].positions.tobytes()


@dataclass(eq=False)
class TaskState:
    """Points are (P, 3), as the camera showed them.

    Attributes:
        key: The `task_key` of a task that has begun and has no verdict yet.
        start: The tool's (4, 4) pose when it began, with which the camera saw the objects.
        first, points: Of each object: when the task began, and where it was last planned with.
        turn: Of a round target that the plan comes to from another side, as in `turned_target`.
        avoided: (3,) metres by which the plan has shifted the goal, as in `PathSegment`.
        reached, laps: How many of the skill's goals are done, and how many laps at the next.
        doubts: In words, what may have gone wrong, and cannot be seen afterwards.
        at_goals: The stages at which the slave stayed, each with the observation of the objects at its end. The
            target's points have the `turn`.
        left: Where the slave was when it was let go at its goal.
        released: Where it may stand since it was last let go: as it was held then, and upright as it once stood.
        weight: The slave's newtons, as far as they are known.
        has_slipped: Whether the slave was seen or felt to move in the grip.
    """

    trail: TrailRecorder
    key: tuple[str, int, bytes] | None = None
    held: Held | None = None
    scene: SceneMap | None = None
    start: np.ndarray = field(default_factory=lambda: np.eye(4))
    first: dict[str, np.ndarray] = field(default_factory=dict)
    points: dict[str, np.ndarray] = field(default_factory=dict)
    turn: np.ndarray | None = None
    avoided: np.ndarray = field(default_factory=lambda: np.zeros(3))
    reached: int = 0
    laps: int = 0
    acts: list[Act] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)
    at_goals: list[tuple[Stage, Observation]] = field(default_factory=list)
    left: np.ndarray | None = None
    released: list[np.ndarray] = field(default_factory=list)
    weight: float = ASSUMED_WEIGHT
    has_slipped: bool = False

    @staticmethod
    def beginning(goal: Admitted) -> "TaskState":
        """The state of a task that begins with this goal."""
        points, trail = goal.seen.points, TrailRecorder(goal.tool[None])
        return TaskState(trail, task_key(goal), start=goal.tool, first=dict(points), points=dict(points))

    @property
    def is_acting(self) -> bool:
        """Whether an `Act` is under way."""
        return bool(self.acts) and self.acts[-1].ended == math.inf

    def note_act(self, target: TargetMonitor | None, now: float, settings: ControlSettings) -> None:
        """Begin an `Act` on the monitor's `target` at the time `now`, or with None, end the one that is under way."""
        if target is None and self.is_acting:
            self.acts[-1].ended = now
        elif target is not None and not self.is_acting:
            self.acts.append(Act(TargetMonitor(target.name, target.expected, now, settings)))

    def observe(self, observation: Observation) -> None:
        """Take an observation, also between goals."""
        for act in self.acts:
            if act.is_open:
                act.monitor.see(observation)
