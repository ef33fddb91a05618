"""A frame as the arm's surroundings: the table, and all that stands out from it."""

import numpy as np
from scipy.spatial import KDTree

from kvil_ros.geometry.clouds import voxel_means
from kvil_ros.geometry.fit import lengths
from kvil_ros.geometry.rigid import transform
from kvil_ros.perception.depth import without_flying_pixels
from kvil_ros.perception.detection import Detection
from kvil_ros.perception.picture import depth_tolerance
from kvil_ros.perception.planes import in_one_piece, large_planes
from kvil_ros.recordings.frame import Frame
from kvil_ros.surroundings import NO_TABLE, Surroundings

_SAMPLES = 80_000  # pixels that are looked at, about
_VOXEL = 0.008  # metres
_REACH = 1.6  # metres from the base, beyond which no arm gets
_LEVEL = 0.94  # the cosine of a table's slope
_SUNK = 0.03  # metres by which an object may seem to be in its table
_STANDING_OUT = 2.5  # depth tolerances; anything lower is taken for the table
_COMPANY = 4  # points within three voxels, with fewer of which a point is the camera's noise


def _table(frame: Frame, camera_to_base: np.ndarray, objects: list[np.ndarray]) -> np.ndarray:
    """The highest level plane that is beneath all objects."""
    tables = []
    for plane in filter(None, map(in_one_piece, large_planes(frame.depth, frame.camera))):
        normal = camera_to_base[:3, :3] @ plane.normal
        if normal[2] > _LEVEL and all(plane.heights(points).min() > -_SUNK for points in objects):
            tables.append(np.r_[normal, plane.offset - normal @ camera_to_base[:3, 3]])
    return min(tables, key=lambda table: table[3], default=NO_TABLE)


def survey(frame: Frame, camera_to_base: np.ndarray, found: dict[str, Detection]) -> Surroundings:
    """From a frame, its camera's (4, 4) pose, and the objects that were found in it."""
    surfaces = {name: one.surface() for name, one in found.items() if one.surface is not None}
    table = _table(frame, camera_to_base, list(surfaces.values()))
    step = max(round(np.sqrt(frame.depth.size / _SAMPLES)), 1)
    seen = frame.camera.cloud(without_flying_pixels(frame.depth), step=step)
    points = transform(camera_to_base, seen)
    stands_out = points @ table[:3] + table[3] > _STANDING_OUT * depth_tolerance(seen[:, 2])
    points = points[stands_out & (lengths(points) < _REACH)]
    if len(points):
        points = voxel_means(points, _VOXEL)
        points = points[KDTree(points).query_ball_point(points, 3 * _VOXEL, return_length=True) > _COMPANY]
    surfaces = {name: transform(camera_to_base, surface) for name, surface in surfaces.items()}
    return Surroundings(frame.time, camera_to_base[:3, 3], table, points, surfaces)
