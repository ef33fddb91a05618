"""A skill. Lengths are metres, and positions are in the stage's local frame unless said otherwise."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from kvil_ros.documents.photo import Photo
from kvil_ros.geometry.rigid import interpolate, transform, turns_between
from kvil_ros.skill.cycle import Cycle
from kvil_ros.skill.density import Density
from kvil_ros.skill.guide import Guide
from kvil_ros.skill.joint import Joint
from kvil_ros.skill.manifold import Manifold
from kvil_ros.skill.posture import Posture
from kvil_ros.skill.primitive import Primitive

# From the strongest to the weakest, with the dimension of each one's manifold.
TYPES = {"p2p": 0, "p2l": 1, "p2c": 1, "p2P": 2, "p2S": 2}
CURVED = ("p2c", "p2S")  # whose manifolds are principal curves and surfaces; the others are flat
# The slave turns about a keypoint between an ARRIVAL and its goal, and from a goal until its DEPARTURE.
ROLES = VIA, ARRIVAL, GOAL, DEPARTURE, BACK = "via", "arrival", "goal", "departure", "back"
PIVOT, LEVEL = "pivot", "level"
TOUCHES = PRESS, SLIDE, PINCH = "press", "slide", "pinch"

PointIndices = np.ndarray | slice  # of an object's points


def start_of(name: str) -> str:
    """While a step is learned: the name of a copy of an object that stays where the step finds it."""
    return f"{name}'s starting place"


@dataclass(frozen=True, eq=False)
class Constraint:
    """A keypoint must end on a manifold.

    Attributes:
        type: A key of TYPES.
        keypoint: The point index in the slave's tracks.
        positions: (N, 3), where the keypoint was in each demonstration.
        spread: Their root-mean-square distance from the manifold.
        confidence: From 0 to 1. It ranks the evidence, and is not a probability.
        primitive: The keypoint's path since the stage before; for a manifold, only its distance from it.
        leeway: How far from the middle of the positions a motion may end, as a share of the farthest one's distance.
    """

    type: str
    keypoint: int
    manifold: Manifold
    positions: np.ndarray
    spread: float
    confidence: float
    primitive: Primitive
    leeway: float = 0.2

    @property
    def density(self) -> Density:
        """Of the demonstrated positions on the manifold."""
        return Density.of(self.manifold, self.positions)


@dataclass(frozen=True)
class Hold:
    """What stayed the same on a stage's way, between two of its phases.

    Attributes:
        kind: PIVOT, if the first keypoint stayed in place, or LEVEL, if one axis of the slave kept its direction.
        limit: By how many metres or radians it strayed.
    """

    kind: str
    limit: float
    begins: float = 0.0
    ends: float = 1.0


@dataclass(frozen=True, eq=False)
class Touch:
    """How the slave meets something at the end of a stage.

    Attributes:
        kind: PRESS or SLIDE; or PINCH, if a hand takes hold of a part of the master and pulls it.
        direction: (3,), of unit length: into the surface, or that of the pull.
        place: (3,), where a hand's fingertips are then. For an object, where its first keypoint is.
        length: Metres at the end of the way that a SLIDE lasts, and it goes on through a cycle; or of the pull.
    """

    kind: str
    direction: np.ndarray
    place: np.ndarray
    length: float = 0.0


@dataclass(frozen=True)
class Grip:
    """How the person holds a slave.

    Attributes:
        point: The index of its point that is nearest to the fingers, or None if no hand was seen at it.
        lets_go: Whether it is left to itself at the end.
    """

    point: int | None
    lets_go: bool


@dataclass(frozen=True, eq=False)
class Stage:
    """A place that the slave reaches, the way there, and what it does there.

    Attributes:
        phase: The share of the slave's path that lies behind it; exactly 1 at the end.
        duration: Seconds of the way from the stage before.
        frame: The point index in the master's tracks that carries the local frame.
        constraints: The strongest first. With a cycle, they hold for its mean pose.
        turning: (S,), the share of its turn that the slave has made, evenly over the stage's phase.
        spreads: (P,), how far apart each of the slave's points lay across the demonstrations.
        clearance: How near to the master's points the slave's were.
        master: The object that carries the local frame. If that is the slave, the frame stays where the step finds it.
        role: One of ROLES. The way BACK ends wherever the slave began, and not at its constraint.
        shown: (N, 3). Per repetition, the index of its demonstration, and the times at which the way begins and ends.
        dwell: Seconds for which the slave then stays.
        guide: If there is one, it gives the way. Otherwise the constraints' primitives and `turning` do.
        joint: If there is one, the slave is a part of the master, and goes along that joint instead.
    """

    phase: float
    duration: float
    frame: int
    constraints: list[Constraint]
    posture: Posture
    turning: np.ndarray
    spreads: np.ndarray
    clearance: float
    master: str
    role: str
    shown: np.ndarray
    dwell: float = 0.0
    guide: Guide | None = None
    holds: list[Hold] = field(default_factory=list)
    cycle: Cycle | None = None
    touch: Touch | None = None
    joint: Joint | None = None


@dataclass(frozen=True, eq=False)
class Step:
    """One object is moved through some of its stages, from the index `first` up to `end`.

    Attributes:
        riders: The objects that go along with it, as they lie in it or on it.
        meetings: None for one hand. Otherwise a second hand does this step at the same time as the one before, whose
            slave leads. Then it is (D, 2): per demonstration, the seconds between which the two are at each other.
    """

    slave: str
    first: int
    end: int
    riders: list[str] = field(default_factory=list)
    meetings: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class Movement:
    """One object in one demonstration, smoothed.

    Attributes:
        time: (T,) seconds.
        shape: (P, 3), this instance, NaN for a point that was never seen.
        poses: (T, 4, 4), from the shape to the recording's frame.
        flex: (T, P, 3), added to the shape of an object that is not rigid.
        noise: Per axis, of a single point in a single frame.
    """

    time: np.ndarray
    shape: np.ndarray
    poses: np.ndarray
    flex: np.ndarray | None
    noise: float

    @cached_property
    def _turns(self) -> np.ndarray:
        return turns_between(self.poses)

    def poses_at(self, time: np.ndarray) -> np.ndarray:
        """(len(time), 4, 4), interpolated."""
        return interpolate(self.time, self.poses, time, self._turns)

    def shape_at(self, time: np.ndarray, indices: PointIndices = slice(None)) -> np.ndarray:
        """(T, I, 3): the points with those indices at the (T,) times, in the object's own frame."""
        shape = np.broadcast_to(self.shape[indices], (len(time), *self.shape[indices].shape))
        if self.flex is None:
            return shape
        return shape + self.flex[:, indices][np.interp(time, self.time, np.arange(len(self.time))).round().astype(int)]

    def points_at(self, time: np.ndarray, indices: PointIndices = slice(None)) -> np.ndarray:
        """The same in the recording's frame."""
        return transform(self.poses_at(time), self.shape_at(time, indices))


@dataclass(frozen=True, eq=False)
class Demonstration:
    """What learning keeps of a tracks file, so that it can start again from all of them."""

    name: str
    movements: dict[str, Movement]
    planar: bool
    model_id: str
    photo: Photo | None = None
    doubts: list[str] = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class Skill:
    """What `learn` returns. Read it as docs/python.md says; the other attributes may change.

    Attributes:
        shapes: Per object, the (P, 3) canonical shape.
        stages: Per slave, in the order in which the slaves moved, the places that it reaches in turn.
        left_out: The names of the demonstrations and repetitions that were not used, with the reason.
        settings: The learner's, where they differ from the defaults.
        doubts: Where the skill does not do what was shown. The controller refuses a skill that has any.
        grips: Per slave but the hand. A skill from before format 3 has none.
        sequence: The steps in their order. By default, each slave has one.
        offset: (3,) metres in the master's level frame, by which one goal shifts the task. It is not stored.
    """

    master: str
    shapes: dict[str, np.ndarray]
    stages: dict[str, list[Stage]]
    demonstrations: list[Demonstration]
    left_out: dict[str, str]
    advice: list[str]
    settings: dict[str, Any]
    doubts: list[str] = field(default_factory=list)
    grips: dict[str, Grip] = field(default_factory=dict)
    sequence: list[Step] = field(default_factory=list)
    offset: tuple[float, float, float] = (0.0, 0.0, 0.0)

    def __post_init__(self) -> None:
        if not self.sequence:
            object.__setattr__(self, "sequence", [Step(slave, 0, len(own)) for slave, own in self.stages.items()])

    def stages_of(self, step: Step) -> list[Stage]:
        """Those of one of its steps."""
        return self.stages[step.slave][step.first : step.end]

    def with_stages(self, slave: str, stages: list[Stage]) -> "Skill":
        """A skill of one step, which has only those stages of that slave."""
        return replace(self, stages={slave: stages}, sequence=[])

    def follower_of(self, step: Step) -> Step | None:
        """The step that a second hand does at the same time as this one, which leads."""
        later = self.sequence[self.sequence.index(step) + 1 :]
        return later[0] if later and later[0].meetings is not None else None

    @property
    def planar(self) -> bool:
        """Whether it was learned from 2-D tracks."""
        return self.demonstrations[0].planar

    @property
    def model_id(self) -> str:
        """Of the object model that tracked its demonstrations, or ""."""
        return next((demonstration.model_id for demonstration in self.demonstrations if demonstration.model_id), "")

    def masters_of(self, slave: str) -> list[str]:
        """The objects that a slave is brought to, in order."""
        return list(dict.fromkeys(stage.master for stage in self.stages[slave]))

    def goal_of(self, slave: str) -> Stage:
        """The last place at which the slave does something."""
        return [stage for stage in self.stages[slave] if stage.role == GOAL][-1]

    def grip_of(self, slave: str) -> Grip:
        """What was learned, or else no place, and letting go only of what is put back."""
        return self.grips.get(slave, Grip(None, self.stages[slave][-1].role == BACK))

    def summary(self) -> dict[str, Any]:
        """What `kvil show --json` prints."""
        from kvil_ros.skill.parts import part_name

        constraints = [
            {"type": c.type, "object": slave, "keypoint": c.keypoint, "phase": stage.phase, "frame": stage.frame}
            | {"spread": c.spread, "confidence": c.confidence, "master": stage.master, "role": stage.role}
            | {"part": part_name(self, slave, c.keypoint)}
            for slave, stages in self.stages.items()
            for stage in stages
            for c in stage.constraints
        ]
        joints = [
            {"type": joint.kind, "object": step.slave, "master": stage.master}
            | {"start": joint.start, "end": joint.end, "pitch": joint.pitch}
            for step in self.sequence
            for stage in self.stages_of(step)
            if (joint := stage.joint) is not None
        ]
        sequence = [
            {"object": step.slave, "master": self.stages_of(step)[-1].master}
            | {"riders": step.riders, "second_hand": step.meetings is not None}
            for step in self.sequence
        ]
        return {
            "master": self.master,
            "slaves": list(self.stages),
            "constraints": constraints,
            "joints": joints,
            "sequence": sequence,
            "demonstrations": [demonstration.name for demonstration in self.demonstrations],
            "left_out": self.left_out,
            "advice": self.advice,
            "steps": self.steps(),
            "doubts": self.doubts,
            "object_model": self.model_id,
        }

    def steps(self) -> list[str]:
        """The task as a short sequence of sentences."""
        from kvil_ros.skill.words import steps

        return steps(self)

    def describe(self) -> list[str]:
        """One sentence per constraint."""
        from kvil_ros.skill.words import describe

        return describe(self)
