"""Judging a trial by what has physically happened."""

import mujoco
import numpy as np

from kvil_ros.geometry.rigid import invert, pose_from, transform
from kvil_ros.sim.parts import Body

Check = dict[str, tuple[float, float]]  # per condition, its error and the limit of that
UPRIGHT = 8.0  # degrees of tilt, up to which an object counts as standing


def passed(score: Check) -> bool:
    """Whether every error is within its limit."""
    return all(error <= limit for error, limit in score.values())


class Judge:
    """Watches a trial a hundred times a second, and gives its `verdict` at any time.

    Attributes:
        settling_time: Seconds that must pass after the arm's motion, before the verdict counts.
    """

    settling_time = 0.3

    def __init__(self, model: mujoco.MjModel, data: mujoco.MjData, bodies: dict[str, Body]) -> None:
        self._model, self._data, self._bodies = model, data, bodies
        self._first = {name: self._pose(name) for name in bodies}

    def _pose(self, name: str) -> np.ndarray:
        body = self._data.body(name)
        return pose_from(body.xmat.reshape(3, 3), body.xpos)

    def _in(self, frame: str, name: str, points: np.ndarray | None = None) -> np.ndarray:
        """A body's origin, or its `points`, in another's frame."""
        return transform(invert(self._pose(frame)) @ self._pose(name), np.zeros(3) if points is None else points)

    def _touches(self, name: str) -> set[str]:
        """The bodies that one touches, by the names of their roots: the table is world, and the arm is base."""
        roots = self._model.body_rootid[self._model.geom_bodyid[self._data.contact.geom]]
        touching = roots[(roots == self._model.body(name).id).any(1)]
        return {self._model.body(root).name for root in np.unique(touching)} - {name}

    def _tilt(self, name: str) -> float:
        return float(np.degrees(np.arccos(np.clip(self._pose(name)[2, 2], -1, 1))))

    def _left_on(self, name: str, support: str, *allowed: str) -> Check:
        touches = self._touches(name)
        rests = support in touches and touches <= {support, *allowed} and "base" not in touches
        return {f"{name} not left on the {support.replace('world', 'table')}": (float(not rests), 0.0)}

    def is_gripped(self, name: str) -> bool:
        """Whether the robot touches a body."""
        return "base" in self._touches(name)

    def stands(self, name: str) -> bool:
        """Whether an object is upright as at first, or leans on or hangs from another, and is free of the robot."""
        touches, pose = self._touches(name), self._pose(name)
        tilt = np.degrees(np.arccos(np.clip(pose[2, :3] @ self._first[name][2, :3], -1, 1)))
        is_kept = passed(self.verdict()) and bool(touches & set(self._bodies))
        return bool(touches) and not touches & {"base", "floor"} and (tilt < UPRIGHT or is_kept)

    def excuse(self, name: str) -> None:
        """Somebody else has moved an object to where it is now."""
        self._first[name] = self._pose(name)

    def can_be_finished(self) -> bool:
        """Whether nothing has been knocked over, has fallen to the floor, or is lost in another way."""
        return all(self.is_gripped(name) or self.stands(name) or self._is_in_the_air(name) for name in self._bodies)

    def _is_in_the_air(self, name: str) -> bool:
        return not self._touches(name)

    def watch(self) -> None:
        """Take note of what a verdict needs from the past."""

    def verdict(self) -> Check:
        """The task's conditions."""
        raise NotImplementedError
