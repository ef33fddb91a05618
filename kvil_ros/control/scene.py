"""Keeping a running plan's targets where perception sees them."""

from dataclasses import dataclass

import numpy as np

from kvil_ros.control.planning import Plan
from kvil_ros.geometry.fit import fit_pose, lengths
from kvil_ros.geometry.rigid import invert, pose_from_quaternion, quaternion_of, transform
from kvil_ros.tracks import HAND

_NOISE = 0.002  # metres; smaller changes are ignored, or the arm would never settle
_LEVER = 0.1  # metres at which a turn of the master is measured
# Larger changes between two observations are more likely a wrong fit than a real motion.
_MAX_SHIFT, _MAX_TURN = 0.15, 0.6
_MAX_SLIP = 0.06  # metres in all; the arm must not chase an object that it does not hold
_PROBES = 40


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
        self._plan, self._records = plan, records
        self._frames = pose_from_quaternion(records["frame"][:, :3], records["frame"][:, 3:])
        self._current = self._frames.copy()
        self._probes = np.linspace(0, len(plan.master) - 1, _PROBES).astype(int)
        self._near = [np.argsort(lengths(plan.master - origin))[:8] for origin in self._frames[:, :3, 3]]

    def see_master(self, points: np.ndarray, stage: int, follow: bool) -> bool:
        """Whether the sight is believable."""
        before = self._plan.master
        if points.shape != before.shape or not np.isfinite(points).all():
            return False
        motion, near = fit_pose(before[self._probes], points[self._probes]), self._near[stage]
        motion[:3, 3] += (points[near] - transform(motion, before[near])).mean(0)
        change = motion @ self._frames[stage] - self._current[stage]
        shift, turn = float(lengths(change[:3, 3])), float(np.sqrt((change[:3, :3] ** 2).sum() / 2))
        if shift > _MAX_SHIFT or turn > _MAX_TURN:
            return False
        if follow and max(shift, _LEVER * turn) > _NOISE:
            self._current = motion @ self._frames
            self._records["seen_frame"] = np.hstack([self._current[:, :3, 3], quaternion_of(self._current)])
        return True

    def see_slave(self, points: np.ndarray, tool: np.ndarray) -> bool:
        """Whether it is still about where it was grasped. `tool` is the arm's pose when the image was taken."""
        if self._plan.slave == HAND or points.shape != self._plan.held.shape:
            return True
        to_tool = invert(tool)
        for seen, stage in zip(self._records["seen_offsets"], self._plan.stages):
            rows = [constraint.keypoint for constraint in stage.constraints]
            offsets = transform(to_tool, points[rows])
            if lengths(offsets - self._plan.held[rows]).max() > _MAX_SLIP:
                return False
            if lengths(offsets - seen[: len(rows)]).max() > _NOISE:
                seen[: len(rows)] = offsets
        return True
