"""A task's plan: typed segments, each with a precondition, monitors and a postcondition.

The planner makes them and the executor runs them. A start in the gripper is the same plan with fewer segments.
"""

from dataclasses import dataclass, field
from enum import Enum, Flag, auto
from typing import TYPE_CHECKING

import numpy as np

from kvil_ros.control.plan import Plan
from kvil_ros.control.records import SAMPLES
from kvil_ros.geometry.fit import lengths
from kvil_ros.planning.paths import PathSegment
from kvil_ros.planning.situation import Held, SceneMap

if TYPE_CHECKING:  # these need Pinocchio and OMPL, and an arm without a gripper does not
    from kvil_ros.planning.collision.cell import Cell
    from kvil_ros.planning.options import Option

_SOON = 25  # samples of a move, a tenth of its time


class Condition(Enum):
    """What must hold before a segment, or after it."""

    NONE = auto()
    TARGET_IN_PLACE = auto()  # a new image shows the target neither moved nor gone
    GRIPPED = auto()  # the fingers have closed on something
    LIFTED = auto()  # the load has come along, and is not too heavy for the grasp
    SEATED = auto()  # the load that is set down has gone as low as it stood, and does not rest on its holder's rim
    GOAL_MET = auto()  # the skill's last constraints were seen or felt to hold


class Monitor(Flag):
    """What is watched during a segment. Each may slow the arm, make it wait, or raise a fault."""

    NONE = 0
    TARGET = auto()  # that the object which the arm goes to stays in view and in place
    LOAD = auto()  # that the object which it holds stays in the gripper
    PATH = auto()  # that nothing enters the rest of the path


class Rest(Enum):
    """What a `Replan` plans."""

    CORRECTION = auto()  # the same grasp, now that the gripper hovers and the camera sees it
    TASK = auto()  # all that is left of the task
    RETURN = auto()  # the way back to where the load was lifted, or to a free place beside that
    HOME = auto()  # the way of the empty gripper to its home pose
    SETTING_DOWN = auto()  # from above its support to an open gripper


@dataclass(frozen=True, eq=False, kw_only=True)
class Segment:
    """One step of a task. `phase` is one of `paths.PHASES`, or "" to keep the last. `target` names an object."""

    phase: str = ""
    target: str = ""
    precondition: Condition = Condition.NONE
    monitors: Monitor = Monitor.NONE
    postcondition: Condition = Condition.NONE


@dataclass(frozen=True)
class MoveRole:
    """What one move of a motion is for.

    Attributes:
        phase: One of `paths.PHASES`.
        target: The object that it goes to, or "".
        needs_tracking: Whether that object must be tracked meanwhile. The fingers may hide what they go to.
        reaches: Whether one of the skill's goals is done at its end.
    """

    phase: str
    target: str = ""
    needs_tracking: bool = False
    reaches: bool = False


@dataclass(frozen=True, eq=False)
class Seat:
    """Where a load stood.

    Attributes:
        height: Metres in the base frame, below which the tool is while the load stands there.
        offset: (3,) level metres by which the camera shows the load's foot to miss that place.
    """

    height: float
    offset: np.ndarray


@dataclass(frozen=True, eq=False, kw_only=True)
class Motion(Segment):
    """The controller runs a `plan`, whose moves have those `roles` and, unless it is the skill's own, `paths`.

    With `retraces`, it leads back the way that the arm came. With `is_last`, the task ends at its last constraints.
    The postcondition `SEATED` needs a `seat`.
    """

    plan: Plan
    roles: list[MoveRole]
    paths: list[PathSegment] = field(default_factory=list)
    retraces: bool = False
    is_last: bool = False
    seat: Seat | None = None

    def speed_at(self, move: int, share: float) -> float:
        """The most m/s that the leading point or the tool will soon have, at a `share` of a `move`'s time."""
        record = self.plan.records[move]
        first = 0 if record["laps"] else min(int(share * SAMPLES), SAMPLES - _SOON)
        soon = slice(first, None if record["laps"] else first + _SOON, 4)
        places, turns = record["paths"][0, soon], record["orientations"][soon]
        angles = 2 * np.arccos(np.abs((turns[1:] * turns[:-1]).sum(1)).clip(0, 1))
        steps = np.maximum(lengths(places[1:] - places[:-1]), angles * lengths(record["offsets"][0]))
        return float(steps.max() / 4 * SAMPLES * max(record["laps"], 1) / record["duration"]) + 1e-9


@dataclass(frozen=True, eq=False, kw_only=True)
class MoveFingers(Segment):
    """Set the empty fingers `width` metres apart."""

    width: float


@dataclass(frozen=True, eq=False, kw_only=True)
class Grip(Segment):
    """Close on what is to be `held` then."""

    held: Held


@dataclass(frozen=True, eq=False, kw_only=True)
class Release(Segment):
    """Let go of a load that something bears. `retreat` has the tool's (T, 4, 4) poses away from it."""

    width: float
    retreat: np.ndarray


@dataclass(frozen=True, eq=False, kw_only=True)
class Replan(Segment):
    """Look at the cell, and plan the `rest`. That takes this segment's place, or that of all that are left."""

    rest: Rest


@dataclass(frozen=True, eq=False, kw_only=True)
class Verify(Segment):
    """Look at the result."""

    postcondition: Condition = Condition.GOAL_MET


@dataclass(frozen=True, eq=False)
class TaskPlan:
    """Segments, and what they were planned from.

    Attributes:
        tool: The (4, 4) pose at which they begin.
        scene, cell: None without a gripper.
        option: The grasp and the paths that were chosen. They reach beyond the next `Replan`.
        held: The load, as this plan has measured it or means to put it down.
        seconds: That the motions beyond the next `Replan` will take.
    """

    segments: list[Segment]
    tool: np.ndarray
    scene: SceneMap | None = None
    cell: "Cell | None" = None
    option: "Option | None" = None
    held: Held | None = None
    seconds: float = 0.0
