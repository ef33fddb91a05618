"""Speed and separation monitoring: the rest of a path against each new depth image. It is no safety-rated function."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from kvil_ros.documents.surroundings import Surroundings
from kvil_ros.geometry.rigid import invert, transform
from kvil_ros.planning.collision.cell import Cell
from kvil_ros.planning.collision.mapping import ITS_OWN, apart_from, without_robot
from kvil_ros.planning.collision.obstacles import TALLEST
from kvil_ros.planning.collision.reach import NoPathError, place_words
from kvil_ros.planning.collision.self_filter import gaps_to
from kvil_ros.planning.collision.visibility import hides
from kvil_ros.planning.paths import CAREFUL, UNSEEN_SPEED, PathSegment, pose_distances, progress
from kvil_ros.planning.situation import Held, Situation

_STOPPING, _SLOWING = 0.15, 0.3  # metres ahead. At full speed the arm goes 8 cm before an image can stop it
_BLOCKING, _NEAR = 0.03, 0.15  # metres from the path
_A_THING = 6  # points within three voxels of each other; fewer are the camera's noise
_COMPANY = 0.025  # metres
_OCCUPIED = 0.1  # metres of the path's beginning, where the camera saw the gripper and not free space


@dataclass(frozen=True)
class Clearance:
    """What a depth image says of the way ahead.

    Attributes:
        speed: The m/s at which the arm may go on.
        obstacle: If that is 0, where something is in the way.
        hides_target: Whether the robot itself is between the camera and the object that it goes to.
    """

    speed: float = np.inf
    obstacle: str = ""
    hides_target: bool = False


class PathMonitor:
    """For the `paths` of one motion, which was planned in a `cell`. `check` takes long enough for another thread."""

    def __init__(self, cell: Cell, paths: list[PathSegment], held: Held | None) -> None:
        self._cell, self._paths, self._held = cell, paths, held
        self._poses = np.zeros((0, 4, 4))

    def _prepare(self, angles: np.ndarray) -> None:
        """Sample the paths, and index all that the plan already knew of, so that new points stand out.

        `angles` are the joints' (N,) radians near the paths' beginning.
        """
        cell, samples = self._cell, [path.samples for path in self._paths]
        self._poses, self._moves = np.concatenate(samples), np.repeat(range(len(samples)), list(map(len, samples)))
        self._along = progress(self._poses)
        self._tips = (cell.as_seen(self._poses) @ cell.jaws.placement)[:, :3, 3]
        # Where the task is done, the target hides the fingertips, and the arm is slow or expects to touch.
        is_free = np.array([path.flexible for path in self._paths])[self._moves]
        self._seen = ~is_free | (self._along < _OCCUPIED) | (self._along > self._along[-1] - _OCCUPIED)
        self._undersides = self._undersides_of_wrist(angles)
        is_high = cell.scene.surroundings.heights(self._undersides) > TALLEST
        self._seen_below = is_high | (~is_free | (self._along < _OCCUPIED))[:, None]
        seen, has_left = cell.scene.surroundings, np.zeros_like(cell.of_load)
        if self._held is not None and seen.heights(cell.obstacles.points[cell.of_load]).min(initial=np.inf) < ITS_OWN:
            has_left = cell.of_load  # but where a load did not stand on the table, it may have hidden its stand
        holder = [] if self._held is None else [self._held.around]
        self._known = KDTree(np.vstack([cell.obstacles.points[~has_left], seen.points, *holder]))
        self._look(cell.scene.surroundings)

    def _undersides_of_wrist(self, angles: np.ndarray) -> np.ndarray:
        """(T, S, 3): the lowest corner of each of the wrist's shapes, and of the gripper's body, along the paths."""
        cell = self._cell
        try:
            frames = cell.as_seen(cell.links.follow(self._poses, angles, 0.0, 0.0)[1])
        except NoPathError:  # `_clearance` then slows the arm
            return self._tips[:, None]
        corners = [transform(frames[:, solid.joint], solid.corners) for solid in cell.wrist]
        return np.stack([own[np.arange(len(own)), own[..., 2].argmin(1)] for own in corners], 1)

    def _look(self, seen: Surroundings) -> None:
        """Mark the places along the path which this depth image shows to be free space."""
        self._seen |= True if seen.view is None else seen.view.beyond(self._tips) > 0
        undersides = self._undersides.reshape(-1, 3)
        self._seen_below |= seen.view is None or seen.view.beyond(undersides).reshape(len(self._poses), -1) > 0

    def _newcomers(self, then: Situation, seen: Surroundings) -> np.ndarray:
        """The (P, 3) points of what has entered the cell, or has come into view, since the plan was made."""
        cell = self._cell
        points = seen.points[np.isinf(self._known.query(seen.points, distance_upper_bound=ITS_OWN)[0])]
        angles = cell.links.follow(then.tool[None], then.angles, 0.0, 0.0)[0][0]
        points = without_robot(points, cell.links, cell.jaws, replace(then, angles=angles), cell.scene)
        if met := [seen.surfaces[name] for name in self._targets if name in seen.surfaces]:
            points = points[apart_from(points, np.vstack(met), ITS_OWN)]  # the target has a monitor of its own
        return points[KDTree(points).query_ball_point(points, _COMPANY, return_length=True) >= _A_THING]

    @property
    def _targets(self) -> set[str]:
        """The names of the objects that the paths lead to."""
        return {path.move.stage.master if path.move else path.meets for path in self._paths}

    def _gaps(self, poses: np.ndarray, then: Situation, points: np.ndarray) -> np.ndarray:
        """The (P,) least metres from (P, 3) points to the arm, its gripper and its load, over (T, 4, 4) tool poses.

        `then` has the joints' angles and the fingers' width to begin from.
        """
        cell, held = self._cell, self._held
        gaps = cell.jaws.gaps(cell.as_seen(poses), then.width, points)
        if held is not None and cell.load is not None:
            outlines = transform(cell.as_seen(poses) @ invert(held.grasped), cell.load.outline).reshape(-1, 3)
            gaps = np.minimum(gaps, KDTree(outlines, balanced_tree=False).query(points, distance_upper_bound=_NEAR)[0])
        for frames in cell.links.follow(poses, then.angles, 0.0, 0.0)[1][::2]:
            gaps = np.minimum(gaps, gaps_to(cell.links.solids, cell.as_seen(frames), points)[0])
        return gaps

    def check(self, then: Situation, move: int) -> Clearance:
        """How fast the arm may go on: not at all before an obstacle, and slowly near one or through unseen space.

        Args:
            then: A depth image, with the tool's pose at its time.
            move: The index of the path that the arm is on.
        """
        assert then.seen is not None
        if not len(self._poses):
            self._prepare(then.angles)
        self._look(then.seen)
        path, frames = self._paths[move], self._cell.links.frames_at(then.angles)
        is_hidden = path.move is not None and hides(self._cell, path.move.stage.master, frames, path.grasped)
        return replace(self._clearance(then, then.seen, move), hides_target=is_hidden)

    def _clearance(self, then: Situation, seen: Surroundings, move: int) -> Clearance:
        """Measure the gaps between the new points of a depth image and the next stretch of the path.

        Arguments are as for `check`. Within `_STOPPING` an obstacle stops the arm, and within `_SLOWING` it slows it.
        """
        here = np.where(self._moves == move, pose_distances(self._poses, then.tool), np.inf).argmin()
        ahead = self._along - self._along[here]
        soon, later = (ahead >= 0) & (ahead <= _STOPPING), (ahead >= 0) & (ahead <= _SLOWING)
        try:
            if len(points := self._newcomers(then, seen)):
                gaps = self._gaps(self._poses[soon], then, points)
                if np.count_nonzero(gaps < _BLOCKING) >= _A_THING // 2:
                    return Clearance(0.0, place_words(points[gaps.argmin()]))
                if min(gaps.min(), self._gaps(self._poses[later][::3], then, points).min()) < _NEAR:
                    return Clearance(CAREFUL)
        except NoPathError:  # the arm is at the edge of what it can do, where its links are not known well
            return Clearance(CAREFUL)
        if not self._seen_below[soon].all():  # a link meets a hidden thing harder than the fingers, which give way
            return Clearance(CAREFUL)
        return Clearance(np.inf if self._seen[soon].all() else UNSEEN_SPEED)
