"""Going back along the way that the tool came. It was free a moment ago, and it rights a vessel that was tipped."""

import numpy as np

from kvil_ros.planning.motions import MotionBuilder
from kvil_ros.planning.paths import CAREFUL, RETREAT, PathSegment, pose_distances, progress, spaced
from kvil_ros.planning.segments import Motion, MoveRole
from kvil_ros.planning.situation import Trail

_ON_THE_TRAIL = 0.08  # metres, with turns counted in. An arm that is farther from it was moved by hand
_THERE = 0.002  # metres


def way_out(trail: Trail, tool: np.ndarray) -> PathSegment | None:
    """The path back from the `tool`'s (4, 4) pose to the last one with the load upright and clear of the target.

    None if it is so now, or if the arm has been moved off its trail by hand.
    """
    if not trail.engaged[-1] or pose_distances(trail.poses[-1:], tool)[0] > _ON_THE_TRAIL:
        return None
    first = max(np.flatnonzero(~trail.engaged[:-1]), default=0)
    poses = np.concatenate([tool[None], trail.poses[first:][::-1]])
    if progress(poses)[-1] < _THERE:
        return None
    return PathSegment(RETREAT, spaced(poses), speed=2.5 * CAREFUL, strained=trail.pressed)


def way_back(trail: Trail, tool: np.ndarray) -> PathSegment | None:
    """The path from the `tool`'s (4, 4) pose back to the trail's first, or None if it is there.

    It skips the work at the target.
    """
    clear = ~trail.engaged[:-1]
    clear[0] = True
    poses = np.concatenate([tool[None], trail.poses[clear][::-1]])
    return PathSegment(RETREAT, spaced(poses), flexible=True) if progress(poses)[-1] > _THERE else None


def retracing(path: PathSegment | None, builder: MotionBuilder) -> list[Motion]:
    """That path as a segment which needs no camera, or none."""
    return [] if path is None else [Motion(plan=builder.plan([path]), roles=[MoveRole(RETREAT)], retraces=True)]
