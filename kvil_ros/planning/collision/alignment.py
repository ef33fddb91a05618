"""Non-rigid ICP of an object's surface onto the depth image, so that the fingers go to where a part really is.

Perception fits one shape to all of an object. On another instance than the demonstrated one, that can leave a handle
more than a centimetre off, which is as deep as a fingertip grasp goes.
"""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from kvil_ros.documents.surroundings import SEEN_THROUGH, DepthView, Surroundings
from kvil_ros.geometry.fit import lengths

_REACHES = (0.022, 0.022, 0.018, 0.014, 0.01)  # metres up to which two points are paired, per iteration
_WIDTH = 0.02  # metres, the standard deviation of the Gaussian kernel that smooths the displacements
_STIFFNESS = 1.0  # the weight, in pairs, of the prior that a place has no displacement
_NODES = 1200  # points of the surface that take part
_LEAST_POINTS = 20  # of the cloud, with fewer of which the object is hidden
_NOISE = 0.003  # metres of displacement, which the depth's noise and its voxels can feign


def _smoothed(places: np.ndarray, sources: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """Kernel regression: the (P, 3) displacements at (P, 3) places, from (N, 3) `shifts` at (N, 3) `sources`."""
    weights = np.exp(-cdist(places, sources, "sqeuclidean") / (2 * _WIDTH**2))
    return weights @ shifts / (weights.sum(1, keepdims=True) + _STIFFNESS)


def aligned(surface: np.ndarray, cloud: np.ndarray, view: DepthView) -> np.ndarray:
    """An object's (M, 3) surface, bent onto the (N, 3) points that a depth image shows of it.

    Each point of the cloud pulls the nearest point of the surface. A point of the surface through which the camera sees
    is pulled to the nearest of the cloud. What is hidden moves with its neighbours. A surface that fits within the
    noise is returned as it is.
    """
    if len(cloud) < _LEAST_POINTS:
        return surface
    nodes, observed = surface[:: 1 + len(surface) // _NODES], KDTree(cloud)
    moved = nodes
    for reach in _REACHES:
        in_free_space = moved[view.beyond(moved) > SEEN_THROUGH]
        sources = np.vstack([moved[KDTree(moved).query(cloud)[1]], in_free_space])
        pulls = np.vstack([cloud, cloud[observed.query(in_free_space)[1]]]) - sources
        is_near = lengths(pulls) < reach
        moved = moved + _smoothed(moved, sources[is_near], pulls[is_near])
    shifts = moved - nodes
    shifts *= ((lengths(shifts) - _NOISE) / _NOISE).clip(0, 1)[:, None]
    return surface + shifts[KDTree(nodes).query(surface, 4)[1]].mean(1) if shifts.any() else surface


def with_aligned(seen: Surroundings, name: str) -> Surroundings:
    """The surroundings, with the object `name` bent onto the depth image.

    Points nearer to another object do not pull.
    """
    if seen.view is None:
        return seen
    surface, cloud = seen.surfaces[name], seen.points
    gaps = KDTree(surface).query(cloud, distance_upper_bound=_REACHES[0])[0]
    cloud, gaps = cloud[np.isfinite(gaps)], gaps[np.isfinite(gaps)]
    if others := [points for other, points in seen.surfaces.items() if other != name]:
        cloud = cloud[gaps < KDTree(np.vstack(others)).query(cloud, distance_upper_bound=_REACHES[0])[0]]
    return replace(seen, surfaces=seen.surfaces | {name: aligned(surface, cloud, seen.view)})
