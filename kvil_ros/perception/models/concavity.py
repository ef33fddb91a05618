"""How far what a camera sees of a thing is from being convex: an opening, a neck, the gap beside a handle.

With its opening and its handle turned away, a cup is as good as any tin. Concavity is what tells it from one.
"""

import numpy as np
from scipy.spatial import ConvexHull

from kvil_ros.geometry.rigid import unit

_RECESS = 0.01  # metres behind the hull, which a sensor's noise does not reach
_POINTS = 600
_AZIMUTHS, _ELEVATION = np.arange(6) * np.pi / 3, 0.6  # radians, of the usual views
_LEAST_POINTS = 10
_FACING = 0.2  # the cosine towards the camera, from which a side is in view


def concavity_of(points: np.ndarray, towards_camera: np.ndarray) -> float:
    """The share of (N, 3) points that lie well behind the front of their convex hull, seen from a unit direction."""
    points = points[:_POINTS]
    if len(points) < _LEAST_POINTS:
        return 0.0
    faces = ConvexHull(points, qhull_options="QJ").equations
    front = faces[faces[:, :3] @ towards_camera > _FACING]
    return float(np.mean((points @ front[:, :3].T + front[:, 3]).max(1, initial=-1) < -_RECESS))


def usual_concavity(points: np.ndarray, normals: np.ndarray) -> float:
    """That of a whole (P, 3) surface that stands on a table, in the median view."""
    views = unit(np.c_[np.cos(_AZIMUTHS), np.sin(_AZIMUTHS), np.full(len(_AZIMUTHS), np.tan(_ELEVATION))])
    return float(np.median([concavity_of(points[normals @ view > _FACING], view) for view in views]))
