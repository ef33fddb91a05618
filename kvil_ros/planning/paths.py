"""The stretches of a task, as the poses that the tool passes. Poses are (T, 4, 4) in the base frame."""

from dataclasses import dataclass, field, replace

import numpy as np

from kvil_ros.geometry.fit import lengths
from kvil_ros.geometry.rigid import interpolate, invert, pose_from, rotation_from, turns_between
from kvil_ros.planning.moves import Move
from kvil_ros.skill.primitive import minimum_jerk

PHASES = APPROACH, GRASP, LIFT, CARRY, TOUCH, RELEASE, RETREAT = (
    "approach", "grasp", "lift", "carry", "touch", "release", "retreat"
)  # fmt: skip
UP = np.array([0, 0, 1.0])
STAND_OFF = 0.015  # metres before a surface, from which it is sought by force
ARRIVING = 0.1  # metres before a goal, in which the slave may come as near to the master as the skill brings it
LIFTING = 0.035  # metres by which a slave is lifted, before its skill begins
CAREFUL = 0.04  # m/s, near what may be nearer than it seems
UNSEEN_SPEED = 0.08  # m/s, below the 0.1 at which a rigid thing was met with 40 N
_SLIDING = 0.035  # m/s
_SPACING = 0.005  # metres of `progress` between a path's poses
_CHECKED = 3  # of which every third is tested
_LEVER = 0.2  # metres that a radian counts for
_SWING = 0.3  # of the distance: how far ahead a curve keeps to the directions of its ends


def progress(poses: np.ndarray) -> np.ndarray:
    """The (T,) arc length in metres along (T, 4, 4) poses. A turn of one radian counts as 0.2 m."""
    steps = lengths(np.diff(poses[:, :3, 3], axis=0)) + _LEVER * lengths(turns_between(poses))
    return np.r_[0, np.cumsum(steps + 1e-9)]


def pose_distances(poses: np.ndarray, pose: np.ndarray) -> np.ndarray:
    """(T,) metres from (T, 4, 4) poses to one, with turns counted in."""
    cosines = ((poses[:, :3, :3] * pose[:3, :3]).sum((1, 2)) - 1) / 2
    return lengths(poses[:, :3, 3] - pose[:3, 3]) + _LEVER * np.arccos(cosines.clip(-1, 1))


def spaced(poses: np.ndarray) -> np.ndarray:
    """Resample (T, 4, 4) poses at even steps of about 5 mm, with turns counted in."""
    along = progress(poses)
    return interpolate(along, poses, np.linspace(0, along[-1], max(round(along[-1] / _SPACING), 4)))


def shifted(poses: np.ndarray, shift: np.ndarray) -> np.ndarray:
    """(..., 4, 4) poses, moved by (..., 3) metres."""
    return pose_from(poses[..., :3, :3], poses[..., :3, 3] + shift)


def straight(start: np.ndarray, shift: np.ndarray) -> np.ndarray:
    """The poses along a straight line from a (4, 4) pose, by a (3,) `shift` in metres."""
    return shifted(start, np.linspace(0 * shift, shift, max(round(float(lengths(shift)) / _SPACING), 4)))


def turned(start: np.ndarray, hinge: np.ndarray, angle: float) -> np.ndarray:
    """The poses along an arc from a (4, 4) pose, by `angle` radians about the x axis of the (4, 4) pose `hinge`."""
    turns = pose_from(rotation_from(np.outer(np.linspace(0, angle, 10), (1, 0, 0))))
    return spaced(hinge @ turns @ invert(hinge) @ start)


def curved(start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """A cubic Bezier curve between two (4, 4) poses of the tool, as evenly spaced (T, 4, 4) poses.

    It leaves the first backwards and enters the second forwards, along the tool's z, so that the fingers sweep nothing.
    """
    share, (first, last) = np.linspace(0, 1, 40), (start[:3, 3], end[:3, 3])
    swing = _SWING * lengths(last - first)
    corners = np.array([first, first - swing / 3 * start[:3, 2], last - swing * end[:3, 2], last])
    weights = np.stack([(1 - share) ** 3, 3 * share * (1 - share) ** 2, 3 * share**2 * (1 - share), share**3], 1)
    turning = interpolate(np.array([0, 1.0]), np.array([start, end]), minimum_jerk(share))
    return spaced(pose_from(turning[:, :3, :3], weights @ corners))


@dataclass(frozen=True, eq=False)
class JointStroke:
    """A motion along a joint, as `control.compliance` takes it.

    Attributes:
        direction: (3,) in the tool's frame, in which the fingers move.
        curvature: (3,) in the tool's frame, the rotation vector of each metre of that.
        length, least: The metres that they are to go, and after which they may meet an end stop.
    """

    direction: np.ndarray
    curvature: np.ndarray
    length: float
    least: float


@dataclass(frozen=True, eq=False)
class PathSegment:
    """From rest to rest.

    Attributes:
        phase: One of PHASES.
        poses: As `spaced` gives them.
        width: Metres between the fingers.
        grasped: If the slave is carried, the tool's (4, 4) pose with which it would be where it was first seen.
        meets: An object to which the fingers come close on purpose.
        seconds, speed: It takes at least so long, and is at most so fast.
        flexible: Whether it may be bent round an obstacle.
        move: The skill's move that it stands for. It then follows that one's master.
        arrives: Whether it ends so near to what is then touched that the two may meet before.
        verbatim: Whether the law runs that move itself, as for laps.
        relative: Whether it is made from wherever the arm then is.
        strained: A direction in which the force is meant to change, or zero.
        depth: If above 0, a surface is expected so far in that direction. It is sought, and pressed all the way.
        shown_depth: Of a load that is put down at its goal, the metres down to where the demonstrations left it.
        avoided: Of the same, the (3,) metres by which that goal was shifted, to keep the load off its target's wall.
        bears, slides: Whether it is to put the slave down, or to move it along the surface.
        reaches: Whether one of the skill's goals is done at its end.
        stroke: If there is one, the tool holds a part on a joint, and the `poses` are only what is expected.
    """

    phase: str
    poses: np.ndarray
    width: float = 0.0
    grasped: np.ndarray | None = None
    meets: str = ""
    seconds: float = 0.0
    speed: float = np.inf
    flexible: bool = False
    move: Move | None = None
    arrives: bool = False
    verbatim: bool = False
    relative: bool = False
    strained: np.ndarray = field(default_factory=lambda: np.zeros(3))
    depth: float = 0.0
    shown_depth: float = np.inf
    avoided: np.ndarray = field(default_factory=lambda: np.zeros(3))
    bears: bool = False
    slides: bool = False
    reaches: bool = False
    stroke: JointStroke | None = None

    @property
    def pushes(self) -> bool:
        """Whether it seeks a surface."""
        return self.depth > 0

    @property
    def samples(self) -> np.ndarray:
        """The poses that are tested. Those of a push lie where the surface is expected."""
        poses = np.concatenate([self.poses[:-1:_CHECKED], self.poses[-1:]])
        return shifted(poses, self.depth * self.strained)

    def shifted(self, shift: np.ndarray) -> "PathSegment":
        """Moved by (3,) or (T, 3) metres."""
        return replace(self, poses=shifted(self.poses, shift))


def pushing(poses: np.ndarray, direction: np.ndarray, seconds: float = 0.0) -> PathSegment:
    """A guarded move: seek a surface from the first of (T, 4, 4) poses, and press on it along the others.

    `direction` (3,) points into the surface, and the pressing lasts at least so many `seconds`.
    """
    poses = poses if len(poses) > 1 else poses[[0, 0]]
    return PathSegment(
        TOUCH, spaced(poses), seconds=seconds, speed=_SLIDING, relative=True, strained=direction, depth=STAND_OFF
    )


def backing_off(push: PathSegment) -> PathSegment:
    """The short path away from the surface, at the end of a guarded move."""
    poses = straight(push.samples[-1], -STAND_OFF * push.strained)
    return PathSegment(TOUCH, poses, speed=CAREFUL, relative=True, strained=push.strained)
