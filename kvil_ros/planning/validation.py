"""Checking a task's paths for collisions, reach, singularities and joint limits.

A path that may bend gets a detour where it collides. The search is bounded by a count of tests and not by time, so that
its answer is the same on every computer.
"""

from dataclasses import replace

import numpy as np

from kvil_ros.geometry.rigid import unit
from kvil_ros.planning.collision.cell import SLACK, Cell, Clearances
from kvil_ros.planning.collision.reach import NoPathError
from kvil_ros.planning.collision.visibility import hides
from kvil_ros.planning.detours import detour
from kvil_ros.planning.paths import APPROACH, ARRIVING, GRASP, PathSegment, progress, shifted, spaced
from kvil_ros.skill.model import BACK, GOAL

ON_THE_WAY = 0.6  # of the margins, which a task that has begun must keep
_SWEPT = 0.025  # metres above the table: what is lower may be pushed along by a slide
_AROUND, _LAST_STRETCH = 0.15, 0.04  # metres: of a path before and after an obstacle that may bend, and that may not
_TESTS_A_DETOUR, _TESTS = 500, 2500  # of poses, which bounds the dry run's time
_TESTS_A_VARIANT = 100  # in whose time a skill's paths are made
_POSES_A_TEST = 4  # that the arm follows in the time of one
_COARSE = 4  # of a path's samples, for one that a first and quick test of its reach follows
_SPARE_REACH = 0.025  # metres to and from the shoulder. A kettle that creeps by 10 degrees moves its spout by that
_CAUTION = 2.4  # times what stops a moving arm is kept from limits and singularities: no elbow goes quite as planned


class TrajectoryValidator:
    """Tries one option after the other, from the arm's (N,) `angles`. `masters` are the names of the slave's.

    Attributes:
        objection: The one to the option that got farthest.
        risk: Of the last option that was valid: 0, or more if it may yet fail. See `_risk`.
    """

    def __init__(self, cell: Cell, angles: np.ndarray, masters: list[str]) -> None:
        self._cell, self._angles, self._tests = cell, angles, 0
        self._of_masters = np.any([np.zeros_like(cell.of_load), *map(cell.obstacles.of, masters)], 0)
        self._needs: dict[object, np.ndarray] = {}  # of the load, by variant
        self._ruled_out: set[object] = set()
        self._passed: list[int] = []  # tests, by each option
        self.objection, self.risk = "", 0

    def validated(self, paths: list[PathSegment], variant: object) -> list[PathSegment] | None:
        """The paths with any detours that they need, or None if they cannot be made.

        `variant` is a key. Options that share it move the load the same way, so the load's clearances are found only
        once.
        """
        is_new = variant not in self._needs
        if is_new:
            self._needs[variant] = self._load_needs(paths)
            self._tests += _TESTS_A_VARIANT
        self._passed.append(0)
        self._tests += len(paths)
        try:
            return self._check(paths, self._needs[variant])
        except NoPathError as error:
            if self._passed[-1] > max(self._passed[:-1], default=-1):
                self.objection = str(error)
            if is_new and self._load_collides(paths, self._needs[variant]):
                self._ruled_out.add(variant)
            return None

    def _load_collides(self, paths: list[PathSegment], load_needs: np.ndarray) -> bool:
        """Whether the load collides where no detour can help: on a path that may not bend, or at the end of one."""
        return any(
            self._cell.against_load(
                path.samples[-1:] if path.flexible else path.samples, self._clearances(path, load_needs)
            )
            for path in paths
        )

    def rules_out(self, variant: object) -> bool:
        """Whether a variant that was tried takes the load itself into a collision, so that no other grasp can help."""
        return variant in self._ruled_out

    def can_begin(self, paths: list[PathSegment]) -> bool:
        """A quick test of the first paths of an option, which all its variants share. It seeks no detour."""
        unchecked = np.full(len(self._cell.of_load), -np.inf)
        self._tests += len(paths)
        if any(self._cell.against_tool(path.samples[-1:], self._clearances(path, unchecked)) for path in paths):
            return False
        try:
            self._follow_coarsely(paths)
        except NoPathError:
            return False
        return True

    def _follow_coarsely(self, paths: list[PathSegment]) -> None:
        """Raise a `NoPathError` if a few of their poses already show the arm out of its range."""
        poses = np.concatenate([path.samples[::-_COARSE][::-1] for path in paths])
        self._tests += len(poses) // _POSES_A_TEST
        self._follow(poses, self._angles)

    def near_misses(self) -> list[int]:
        """The indices of the options that were tried, with those first that got farthest."""
        return sorted(range(len(self._passed)), key=lambda index: -self._passed[index])

    @property
    def is_spent(self) -> bool:
        """Whether the search has taken as long as it may."""
        return self._tests >= _TESTS

    def _require(self, objection: str) -> None:
        """Raise a `NoPathError` if there is an `objection`, and else count a test that this option has passed."""
        if objection:
            raise NoPathError(objection)
        self._passed[-1] += 1

    def _check(self, paths: list[PathSegment], load_needs: np.ndarray) -> list[PathSegment]:
        """Test the paths, the cheapest tests first, and return them with any detours. Raises a `NoPathError` otherwise.

        `load_needs` has the (P,) metres that the load must keep from each of the obstacles' points.
        """
        cell, all_clearances = self._cell, []
        for path in paths:
            all_clearances.append(self._clearances(path, load_needs))
            self._require(cell.against_tool(path.samples[-1:], all_clearances[-1]))
            if path.bears and path.grasped is not None:
                self._require(cell.against_edge(path.samples[-1], path.grasped))
        for path, clearances in zip(paths, all_clearances):
            self._require("" if path.flexible else cell.against_tool(path.samples, clearances))
        if len(self._passed) > 1:  # the first option passes more often than not
            self._follow_coarsely(paths)
        angles, postures = self._angles, []
        for path in paths:
            self._tests += len(path.samples) // _POSES_A_TEST
            postures.append(self._follow(path.samples, angles))
            angles = postures[-1][0][-1]
            self._require(cell.against_itself(postures[-1][1]))
            if path.grasped is not None:
                self._require(cell.against_own_load(postures[-1][1], path.grasped))
        for path, (_, frames) in zip(paths, postures):
            self._require(cell.against_links(frames[-1:] if path.flexible else frames, _has_moved(path)))
        paths = [
            self._bent(path, clearances, posture) if path.flexible else path
            for path, clearances, posture in zip(paths, all_clearances, postures)
        ]
        self.risk = max(self._risk(path, *posture) for path, posture in zip(paths, postures))
        return paths

    def _risk(self, path: PathSegment, angles: np.ndarray, frames: np.ndarray) -> int:
        """2 if the robot hides its target at a goal, 1 if it has little reach to spare on the path, and else 0.

        The arm waits for a target that it cannot see. And it leaves the planned path to follow a load that slips, which
        near the end of its reach soon takes it into a singularity.

        Args:
            angles, frames: The joints' (T, N) angles and (T, N + 1, 4, 4) frames along the path, before any detour.
        """
        if path.move is None:
            return 0
        stage, ends = path.move.stage, frames[[-1] if path.flexible else [0, -1]]
        if stage.role == GOAL and any(hides(self._cell, stage.master, end, path.grasped) for end in ends):
            return 2
        poses, margin = path.samples[::-_COARSE][::-1], self._cell.settings.joint_margin
        outwards = _SPARE_REACH * unit(poses[:, :3, 3] - frames[0, 1, :3, 3])
        try:
            for shift in (outwards, -outwards):
                self._cell.links.follow(shifted(poses, shift), angles[0], margin, 1.0)
        except NoPathError:
            return 1
        return 0

    def _follow(self, poses: np.ndarray, angles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The joints' (T, N) angles and (T, N + 1, 4, 4) frames along (T, 4, 4) tool poses, from (N,) `angles`."""
        return self._cell.links.follow(poses, angles, self._cell.settings.joint_margin, _CAUTION * self._cell.caution)

    def _load_needs(self, paths: list[PathSegment]) -> np.ndarray:
        """The (P,) metres that the load must keep from each of the obstacles' points.

        It may stay as near to things as it stood, and may come as near to its target as the task needs.
        """
        cell, carried = self._cell, [path for path in paths if path.grasped is not None]
        needs = np.where(cell.of_load, -np.inf, cell.usual_needs())
        low = cell.obstacles.points @ cell.obstacles.table[:3] + cell.obstacles.table[3] < _SWEPT

        def allow(poses: np.ndarray, grasped: np.ndarray, which: np.ndarray | bool) -> None:
            indices = cell.indices_near(poses, grasped)
            indices = indices[np.broadcast_to(which, len(needs))[indices]]
            needs[indices] = np.minimum(needs[indices], cell.load_gaps(poses, grasped, indices) - SLACK)

        for path in carried:
            assert path.grasped is not None
            if path is carried[0]:
                allow(np.array([path.poses[0], cell.correction @ path.grasped]), path.grasped, True)
            if not path.flexible:
                allow(path.samples, path.grasped, path.bears or self._of_masters | (low & path.pushes))
            elif path.move is not None and path.move.stage.role != BACK:
                along = progress(path.samples)
                allow(path.samples[along > along[-1] - ARRIVING], path.grasped, self._of_masters)
        return needs

    def _clearances(self, path: PathSegment, load_needs: np.ndarray) -> Clearances:
        """The clearances that the gripper and the load must keep on one path, from the obstacles and from the table.

        `load_needs` has the metres that the load must keep from each of the obstacles' points.
        """
        cell = self._cell
        needs = np.minimum(cell.usual_needs(path.meets), cell.gaps_at_start - SLACK)
        if _has_moved(path):
            needs[cell.of_load] = -np.inf
        if path.meets and path.strained.any():  # the fingers touch it
            touched = cell.jaws.gaps(cell.as_seen(path.samples[:1]), path.width, cell.obstacles.points)
            needs = np.where(cell.obstacles.of(path.meets) & (touched < SLACK), -np.inf, needs)
        lowest = -np.inf
        if path.grasped is not None and not path.relative and not path.pushes:
            lowest = min(cell.load_heights(path.poses[:1], path.grasped)[0] - SLACK, SLACK)
        return Clearances(path.width, path.grasped, needs, load_needs, lowest)

    def _objection(self, path: PathSegment, clearances: Clearances, frames: np.ndarray) -> str:
        """What the gripper, the load or the links would hit along a path, with the joints at those `frames`."""
        return self._cell.against_tool(path.samples, clearances) or self._cell.against_links(frames, _has_moved(path))

    def _bent(self, path: PathSegment, clearances: Clearances, posture: tuple[np.ndarray, np.ndarray]) -> PathSegment:
        """The path as it is if that is free, and else with a detour round the stretch that collides.

        `posture` has the joints' angles and frames along it. Raises a `NoPathError` if the search finds no detour.
        """
        (angles, frames), cell, poses = posture, self._cell, path.samples
        if not (objection := self._objection(path, clearances, frames)):
            return path
        spent = min(self._tests + _TESTS_A_DETOUR, _TESTS)

        def is_free(index: int, shift: np.ndarray, extra: float) -> bool:
            self._tests += 1
            pose = shifted(poses[index : index + 1], shift)
            try:
                blocked = cell.against_tool(pose, clearances, extra)
                return not (
                    blocked or cell.against_links(self._follow(pose, angles[index])[1], _has_moved(path), extra)
                )
            except NoPathError:
                return False

        if self.is_spent or not len(
            hits := np.flatnonzero([not is_free(n, np.zeros(3), 0) for n in range(len(poses))])
        ):
            raise NoPathError(objection)
        along = progress(poses)
        ends = along[hits[0]] - _AROUND, min(along[hits[-1]] + _AROUND, along[-1] - _LAST_STRETCH)
        first, last = np.searchsorted(along, ends)
        last = min(max(last, hits[-1] + 1), len(poses) - 1)
        around = detour(
            poses[first : last + 1], lambda n, *rest: is_free(first + n, *rest), lambda: self._tests >= spent
        )
        if around is None:
            raise NoPathError(objection)
        bent = replace(path, poses=spaced(np.concatenate([poses[:first], around, poses[last + 1 :]])))
        frames = self._follow(bent.samples, angles[0])[1]
        self._require(objection if self._objection(bent, clearances, frames) or cell.against_itself(frames) else "")
        return bent


def _has_moved(path: PathSegment) -> bool:
    """Whether the slave has left the place where it was seen."""
    return path.phase not in (APPROACH, GRASP)
