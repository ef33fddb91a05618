"""Deformation modes for what protrudes from a round body, such as a handle or a spout.

Mugs differ most in their handles. Smooth modes cannot move a handle without its wall, so ICP would turn the mug.
"""

import numpy as np
from scipy.spatial import KDTree

from kvil_ros.geometry.clouds import clusters
from kvil_ros.geometry.rigid import rotation_from, unit

_PROTRUDING = 0.008  # metres from the body
_BODY = 0.7  # of the points lie on it at least
_APART, _LEAST = 0.3, 15  # of the width, between two parts; and the points of one
_REACH, _STRETCH, _LIFT = 0.3, 0.25, 0.1  # standard deviations: of a part's reach, its height, and the body's height


def protrusion_modes(points: np.ndarray) -> np.ndarray:
    """(P, 3, K) metres for (P, 3) points whose round body has the z axis. K is 0 if they have no such body.

    Each part gets three modes: it reaches out farther, it is taller, and it sits higher.
    """
    turned = [points @ turn for turn in rotation_from(np.outer([-1, 1], (0, 0, np.pi / 2)))]
    gaps = KDTree(np.vstack(turned)).query(points)[0]
    indices, modes = np.flatnonzero(gaps > _PROTRUDING), [np.zeros((len(points), 3, 0))]
    if not _LEAST <= len(indices) < (1 - _BODY) * len(points):
        return modes[0]
    labels = clusters(points[indices] * (1, 1, 0), _APART * np.ptp(points[:, :2], axis=0).min())
    for label in np.flatnonzero(np.bincount(labels) >= _LEAST):
        own, part = indices[labels == label], np.zeros((len(points), 3, 3))
        part[own, :, 0] = _REACH * gaps[own, None] * unit(points[own].mean(0) * (1, 1, 0))
        part[own, 2, 1] = _STRETCH * (points[own, 2] - points[own, 2].mean())
        part[own, 2, 2] = _LIFT * np.ptp(points[:, 2])
        modes.append(part)
    return np.concatenate(modes, -1)
