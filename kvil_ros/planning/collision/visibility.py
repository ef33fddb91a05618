"""Whether the robot itself hides an object from the camera, by marching along the camera's rays to it."""

import numpy as np

from kvil_ros.geometry.fit import lengths
from kvil_ros.geometry.rigid import unit
from kvil_ros.planning.collision.cell import Cell
from kvil_ros.planning.collision.self_filter import gaps_to

_RAYS = 30
_STEP = 0.015  # metres between the points that are tested on a ray. A load is a shell, which no step may jump
_HIDDEN = 0.65  # of the rays. The tracker needs a third of an object's near side to take it up again


def hides(cell: Cell, name: str, frames: np.ndarray, grasped: np.ndarray | None) -> bool:
    """Whether the arm, its gripper and its load cover so much of an object that perception may lose it.

    Args:
        cell: Has the camera's place, and the object's surface where it was last seen.
        name: The object's.
        frames: (N + 1, 4, 4), the poses of the arm's root and joints in the base frame.
        grasped: (4, 4), the tool's pose with which the load would be where it was first seen. None without a load.
    """
    seen = cell.scene.surroundings
    if name not in seen.surfaces:
        return False
    ends = seen.surfaces[name][np.linspace(0, len(seen.surfaces[name]) - 1, _RAYS).astype(int)]
    distances = np.arange(_STEP, lengths(seen.eye - ends).min(), _STEP)
    points = (ends[:, None] + distances[:, None] * unit(seen.eye - ends)[:, None]).reshape(-1, 3)
    is_inside = gaps_to(cell.solids, cell.as_seen(frames), points)[0] < 0
    if cell.load is not None and grasped is not None:
        move = cell.as_seen(frames[-1] @ cell.links.tool_placement) @ np.linalg.inv(grasped)
        is_inside |= cell.load.gaps(move[None], points) < _STEP / 2
    return bool(is_inside.reshape(_RAYS, -1).any(1).mean() > _HIDDEN)
