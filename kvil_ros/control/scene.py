"""Visual feedback for a running plan: follow the target when it is moved, and the load when it slips.

Compiled, since it runs between two control steps.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from kvil_ros.common.compiling import compiled
from kvil_ros.control.algebra import (
    ZERO,
    Quaternion,
    add,
    compose,
    inverse,
    length,
    minus,
    quaternion,
    rotate,
    store,
    times,
    turn_between,
    vector,
)
from kvil_ros.control.plan import Plan
from kvil_ros.control.records import KEYPOINTS, STAGE
from kvil_ros.documents.tracks import HAND
from kvil_ros.geometry.fit import lengths
from kvil_ros.skill.model import BACK

_NOISE = 0.002  # metres; smaller changes are ignored, or the arm would never settle
_LEVER = 0.1  # metres at which a turn of the master is measured
# Larger changes between two observations are more likely a wrong fit than a real motion.
_MAX_SHIFT, _MAX_TURN = 0.15, 0.6
_MAX_SLIP = 0.06  # metres in all; the arm must not chase an object that it does not hold
# A slip is followed once the observations agree on it. A fit that lags, or is about to be lost, also looks like one.
_AGREEMENT, _AGREEMENT_TIME = 0.004, 0.3  # metres, seconds
_NEAR = 8  # points of the master that carry a local frame's origin


@dataclass(frozen=True, eq=False)
class Observation:
    """Per object, (P, 3) points in the base frame and a confidence, from an image taken at `time`."""

    time: float
    points: dict[str, np.ndarray]
    confidence: dict[str, float]
    model_id: str = ""


class SceneFollower:
    """Writes the `seen_` fields of the stage records, which the control law approaches smoothly."""

    def __init__(self, plan: Plan, records: np.ndarray) -> None:
        self._records, self._frames = records, records["frame"].copy()
        self._masters = {name: _plain(points) for name, points in plan.masters.items()}
        self._held_shape = None if plan.slave == HAND else plan.held.shape
        self._near = {
            n: np.argsort(lengths(plan.masters[stage.master] - self._frames[n, :3]))[:_NEAR]
            for n, stage in enumerate(plan.stages)
            if stage.role != BACK
        }
        # The way back ends on the table, which does not move with a master.
        self._riders = {
            name: np.array([n for n, stage in enumerate(plan.stages) if stage.master == name and stage.role != BACK])
            for name in plan.masters
        }
        self._indices = np.zeros((len(records), KEYPOINTS), int)
        self._grasped = self._followed = self._slip = _plain(records["offsets"])
        self._slip_since = -np.inf
        for indices, stage in zip(self._indices, plan.stages):
            indices[: len(stage.constraints)] = [constraint.keypoint for constraint in stage.constraints]

    def is_blind(self, stage: int) -> bool:
        """Whether the move with that index is so near its end that observations must not steer it.

        A load that touches its target hides it, and pushes it along. Following the target then would push harder.
        """
        blind = self._records["blind"][stage]
        return bool(blind and self._records["share"][stage] >= 1 - blind)

    def see_master(self, name: str, points: np.ndarray, stage: int, follow: bool) -> bool:
        """Take an observation of a target. Returns whether it is believable, and of use to this move or a later one.

        Args:
            points: (P, 3) metres in the base frame.
            stage: The index of the move that is running.
            follow: Whether the plan's local frames are to move along with it.
        """
        riders, before = self._riders[name], self._masters[name]
        riders, follow = riders[riders >= stage], bool(follow) and not self.is_blind(stage)
        return (
            points.shape == before.shape
            and len(riders) > 0
            and _follow_master(
                self._records, riders, self._frames, before, _plain(points), self._near[riders[0]], follow
            )
        )

    def see_slave(self, points: np.ndarray, state: list[float], time: float, stage: int) -> bool:
        """Take an observation of the load, and follow a small slip. Returns whether it is still in the gripper.

        Args:
            points: (P, 3) metres in the base frame.
            state, time: The tool's position and xyzw quaternion when the image was taken, and that stamp.
            stage: The index of the move that is running.
        """
        if points.shape != self._held_shape:
            return True
        offsets = _keypoints_in_tool(self._records, self._indices, _plain(points), _plain(state))
        if _farthest(offsets, self._grasped) > _MAX_SLIP:
            return False
        if self.is_blind(stage) or _farthest(offsets, self._slip) > _AGREEMENT:
            self._slip, self._slip_since = offsets, time
        elif time - self._slip_since >= _AGREEMENT_TIME and _farthest(offsets, self._followed) > _NOISE:
            self._records["seen_offsets"] = self._followed = offsets
        return True


def compile_following() -> None:
    """Compile or load now what `SceneFollower` calls, so that no running goal waits for that."""
    records, points = np.zeros(1, STAGE), np.eye(3)
    _follow_master(records, np.arange(1), np.ones((1, 7)), points, points, np.arange(3), False)
    offsets = _keypoints_in_tool(records, np.zeros((1, KEYPOINTS), int), points, np.ones(13))
    _farthest(offsets, offsets)


def _plain(values: ArrayLike) -> np.ndarray:
    """A C-ordered array of floats. numba would compile anew for any other type or layout."""
    return np.array(values, float, order="C")


@compiled
def _best_turn(before: np.ndarray, after: np.ndarray) -> Quaternion:
    """The least-squares rotation from the finite (P, 3) points `before` to those `after`, by Horn's method.

    The quaternion is the eigenvector of the largest eigenvalue of a symmetric 4x4 matrix, which is made from the
    points' cross-covariance.
    """
    centre, sums = ZERO, np.zeros((3, 3))
    for point in before:
        centre = add(centre, times(1 / len(before), vector(point, 0)))
    for n in range(len(before)):
        for i in range(3):
            for j in range(3):
                sums[i, j] += (before[n, i] - centre[i]) * after[n, j]
    form, trace = np.zeros((4, 4)), sums[0, 0] + sums[1, 1] + sums[2, 2]
    for i in range(3):
        j, k = (i + 1) % 3, (i + 2) % 3
        form[i, i], form[3, 3] = 2 * sums[i, i] - trace, trace
        form[j, k] = form[k, j] = sums[j, k] + sums[k, j]
        form[i, 3] = form[3, i] = sums[j, k] - sums[k, j]
    return quaternion(np.linalg.eigh(form)[1][:, 3], 0)


@compiled
def _follow_master(
    stages: np.ndarray,
    riders: np.ndarray,
    frames: np.ndarray,
    before: np.ndarray,
    after: np.ndarray,
    near: np.ndarray,
    follow: bool,
) -> bool:
    """Move the local frames of a running plan along with their target. Returns whether the observation is believable.

    Args:
        stages: The plan's records. Their `seen_frame` is written.
        riders: The indices of those whose frames are on this target.
        frames: (S, 7), each stage's local frame as it was planned: a position and an xyzw quaternion in the base frame.
        before, after: (P, 3) metres in the base frame, the target's points when the plan was made and now.
        near: The indices of the points round the first frame's origin, which decide the shift.
        follow: False only checks the observation.
    """
    index = riders[0]
    if not np.abs(after).sum() < 1e12:  # NaN too
        return False
    turn, shift = _best_turn(before, after), ZERO
    for point_index in near:
        shift = add(
            shift,
            times(1 / len(near), minus(vector(after[point_index], 0), rotate(turn, vector(before[point_index], 0)))),
        )
    seen = stages[index].seen_frame
    distance = length(minus(add(shift, rotate(turn, vector(frames[index], 0))), vector(seen, 0)))
    angle = length(turn_between(quaternion(seen, 3), compose(turn, quaternion(frames[index], 3))))
    if distance > _MAX_SHIFT or angle > _MAX_TURN:
        return False
    if follow and max(distance, _LEVER * angle) > _NOISE:
        for n in riders:
            origin, axes = add(shift, rotate(turn, vector(frames[n], 0))), compose(turn, quaternion(frames[n], 3))
            store(stages[n].seen_frame, origin + axes)
    return True


@compiled
def _keypoints_in_tool(stages: np.ndarray, indices: np.ndarray, points: np.ndarray, state: np.ndarray) -> np.ndarray:
    """Each stage's keypoints in the tool's frame, as (S, KEYPOINTS, 3). They are zero beyond a stage's count.

    Args:
        stages: (S,) records.
        indices: (S, KEYPOINTS), the keypoints' indices among the `points`.
        points: (P, 3) metres in the base frame.
        state: Begins with the tool's position and xyzw quaternion.
    """
    offsets, back = np.zeros((len(stages), KEYPOINTS, 3)), inverse(quaternion(state, 3))
    for n in range(len(stages)):
        for k in range(stages[n].count):
            store(offsets[n, k], rotate(back, minus(vector(points[indices[n, k]], 0), vector(state, 0))))
    return offsets


@compiled
def _farthest(first: np.ndarray, second: np.ndarray) -> float:
    """The largest distance between two (S, KEYPOINTS, 3) arrays, or NaN."""
    return np.sqrt(((first - second) ** 2).sum(2).max())
