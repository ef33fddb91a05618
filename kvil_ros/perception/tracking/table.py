"""The table as the target of a task that has no other."""

import numpy as np

from kvil_ros.geometry.rigid import pose_from, transform, unit
from kvil_ros.perception.detection import Detection
from kvil_ros.perception.models.shape import ANCHORS, TRACKED_POINTS, Shape
from kvil_ros.perception.planes import Plane, plane_beneath

_RADIUS = 0.25  # metres, of the disc that stands for the table
_GOLDEN_ANGLE = np.pi * (3 - np.sqrt(5))
_SAME = 0.01  # metres within which a plane is the one that it was


def table_shape() -> Shape:
    """A disc in z = 0, with the tracked points on a sunflower spiral."""
    steps = np.arange(ANCHORS) % TRACKED_POINTS
    radii, angles = _RADIUS * np.sqrt(1 - steps / TRACKED_POINTS), _GOLDEN_ANGLE * steps
    points = np.c_[radii * np.cos(angles), radii * np.sin(angles), np.zeros(ANCHORS)]
    return Shape(points, np.tile([0, 0, 1.0], (ANCHORS, 1)), np.zeros((ANCHORS, 3, 0)), True)


class Table:
    """The plane beneath the objects. A plane has no place or heading, so the camera gives it both.

    The disc lies where the optical axis meets the plane, with x to the image's right.
    """

    def __init__(self, shape: Shape) -> None:
        self._disc = shape.points[:TRACKED_POINTS]
        self._points: np.ndarray | None = None

    def update(self, planes: list[Plane], objects: list[np.ndarray]) -> Detection | None:
        """From a frame's large planes, and the (P, 3) points of each object that it shows."""
        if self._points is not None and any(abs(one.heights(self._points)).max() < _SAME for one in planes):
            return Detection(self._points, 1.0)
        if not objects or (plane := plane_beneath(planes, np.vstack(objects))) is None:
            return None
        # A camera that looks along the table meets its plane beyond its end.
        ahead = np.array([0, 0, min(plane.offset / max(-plane.normal[2], 1e-6), plane.points[:, 2].max())])
        across = unit(np.cross(plane.normal, np.cross([1.0, 0, 0], plane.normal)))
        axes = np.c_[across, np.cross(plane.normal, across), plane.normal]
        self._points = transform(pose_from(axes, ahead - plane.heights(ahead) * plane.normal), self._disc)
        return Detection(self._points, 1.0)
