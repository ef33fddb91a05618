"""What the moved object is brought to."""

import numpy as np
from scipy.spatial import KDTree

from kvil_ros.geometry.fit import lengths
from kvil_ros.perception.discovery.footage import Footage
from kvil_ros.perception.discovery.pieces import MAX_STILL_SIZE, Piece, joined, pieces_of
from kvil_ros.perception.discovery.skin import Skin

Path = dict[int, np.ndarray]  # by frame and in order, (N, 3) points of what moves, in the camera's frame

MAX_GAP = 0.2  # metres between a target and what is brought to it
_FAR = 0.8  # of the greatest distance from the start, beyond which the moved object is about at its goal
_HEIGHT_WEIGHT = 0.4  # things are poured and dropped from well above their target, and not from beside it
_HALO = 0.02  # metres around the moved object that belong to nothing else
_MOSTLY = 0.5
_PART_GAP = 0.02  # metres between parts of one still thing, such as a cup and its handle
_CLEAR_LEAD = 0.02  # metres by which a target must be nearer than any other thing
_NEAREST_PERCENTILE = 25  # of the gaps while it is at its goal
_ABOUT_AS_NEAR = 1.3  # times the smallest gap, besides the lead


def travel(path: Path) -> np.ndarray:
    """Per frame, the mean distance of its points from where they started."""
    points = np.array(list(path.values()))
    return lengths(points - points[0]).mean(1)


def goal_frames(path: Path) -> list[int]:
    """The frames in which it is farthest from its start. It may be put back afterwards."""
    distances = travel(path)
    return [index for index, distance in zip(path, distances) if distance >= _FAR * distances.max()]


def gap_at_goal(path: Path, others: Path, footage: Footage) -> float:
    """Metres from the moved object at its goal to another thing, with height counting less."""
    up = footage.table.normal
    flatten = np.eye(3) - (1 - _HEIGHT_WEIGHT) * np.outer(up, up)
    frames = [index for index in goal_frames(path) if index in others]
    gaps = [KDTree(others[i] @ flatten).query(path[i] @ flatten)[0].min() for i in frames[:: 1 + len(frames) // 8]]
    return float(np.percentile(gaps, _NEAREST_PERCENTILE)) if gaps else np.inf


def clearest_sample(footage: Footage, path: Path) -> int:
    """The first sample in which the moved object is far from its goal, and so hides least of the target."""
    goal = path[goal_frames(path)[-1]]
    away = {i: lengths(path[i] - goal).mean() if i in path else np.inf for i in footage.samples}
    return next(index for index, distance in away.items() if distance >= _FAR * travel(path).max())


def still_things(footage: Footage, index: int, moved: np.ndarray | None, skin: Skin | None) -> list[Piece]:
    """The things that stay put, in one of the samples. `moved` are the (N, 3) points of the moved object in it."""
    picture = footage.samples[index]
    mask, moving, steady = footage.raised(picture), footage.moving(picture), footage.steady(picture)
    if skin is not None:
        mask &= ~skin.mask(picture, mask & moving)
    if moved is not None:
        mask[mask] = np.isinf(KDTree(moved).query(picture.points[mask], distance_upper_bound=_HALO)[0])
    parts = [part for part in pieces_of(index, picture, mask) if part.size < MAX_STILL_SIZE]
    parts = [part for part in parts if part.share_in(moving & ~steady) < _MOSTLY]
    return joined(parts, _PART_GAP)


def nearest(gaps: list[float]) -> list[int]:
    """The index of the smallest gap, and of those too close to it to tell. None, if no gap is small enough."""
    limit = min(_ABOUT_AS_NEAR * min(gaps, default=0.0) + _CLEAR_LEAD, MAX_GAP)
    return [int(index) for index in np.argsort(gaps) if gaps[index] <= limit]
