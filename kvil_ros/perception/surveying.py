"""A frame as the arm's surroundings: the table, and all that stands out from it."""

import cv2
import numpy as np
from scipy.spatial import KDTree

from kvil_ros.documents.surroundings import NO_TABLE, DepthView, Surroundings
from kvil_ros.geometry.camera import Camera
from kvil_ros.geometry.clouds import voxel_means
from kvil_ros.geometry.fit import lengths
from kvil_ros.geometry.rigid import transform
from kvil_ros.perception.depth import without_flying_pixels
from kvil_ros.perception.detection import Detection
from kvil_ros.perception.picture import depth_tolerance
from kvil_ros.perception.planes import Backdrop, Plane
from kvil_ros.recordings.frame import Frame

_SAMPLES = 80_000  # pixels that are looked at, about
_VIEW_WIDTH, _FARTHEST = 160, 100.0  # pixels of the coarse depth image, and metres that stand for no depth
_VOXEL = 0.008  # metres
_REACH = 1.6  # metres from the base, beyond which no arm gets
_LEVEL = 0.94  # the cosine of a table's slope
_SUNK = 0.03  # metres by which an object may seem to be in its table
_STANDING_OUT = 2.5  # depth tolerances; anything lower is taken for the table
_COMPANY = 4  # points within three voxels, with fewer of which a point is the camera's noise


def _table(planes: list[Plane], camera_to_base: np.ndarray, objects: list[np.ndarray]) -> np.ndarray:
    """The (4,) plane in the base frame of the highest level one of the `planes` that is beneath all `objects`.

    Both are in the camera's frame, and each object is its (M, 3) surface.
    """
    tables = []
    for plane in planes:
        normal = camera_to_base[:3, :3] @ plane.normal
        if normal[2] > _LEVEL and all(plane.heights(points).min() > -_SUNK for points in objects):
            tables.append(np.r_[normal, plane.offset - normal @ camera_to_base[:3, 3]])
    return min(tables, key=lambda table: table[3], default=NO_TABLE)


def _view(frame: Frame, camera_to_base: np.ndarray) -> DepthView:
    """The nearest depth of each block of pixels, so that no thin thing is seen through."""
    block, camera = max(frame.camera.width // _VIEW_WIDTH, 1), frame.camera
    depth = np.where(frame.depth > 0, frame.depth, np.float32(np.inf))
    depth = cv2.erode(depth, np.ones((block, block), np.uint8), anchor=(0, 0))[::block, ::block]
    centre = (np.array([camera.cx, camera.cy]) + 0.5) / block - 0.5
    coarse = Camera(depth.shape[1], depth.shape[0], camera.fx / block, camera.fy / block, *centre.tolist())
    return DepthView(np.where(depth < _FARTHEST, depth, np.float32(0)), coarse, camera_to_base)


def survey(frame: Frame, camera_to_base: np.ndarray, found: dict[str, Detection], backdrop: Backdrop) -> Surroundings:
    """What the planner needs of a frame: the table, a point cloud of the rest, the objects' surfaces and coarse depth.

    Args:
        camera_to_base: (4, 4).
        found: By name, the objects that the tracker found in the frame.
        backdrop: Keeps the large planes from frame to frame.
    """
    surfaces = {name: one.surface() for name, one in found.items() if one.surface is not None}
    table = _table(backdrop.planes_in(frame), camera_to_base, list(surfaces.values()))
    step = max(round(np.sqrt(frame.depth.size / _SAMPLES)), 1)
    seen = frame.camera.cloud(without_flying_pixels(frame.depth), step=step)
    points = transform(camera_to_base, seen)
    stands_out = points @ table[:3] + table[3] > _STANDING_OUT * depth_tolerance(seen[:, 2])
    points = points[stands_out & (lengths(points) < _REACH)]
    if len(points):
        points = voxel_means(points, _VOXEL)
        tree = KDTree(points, balanced_tree=False)
        points = points[np.isfinite(tree.query(points, [_COMPANY + 1], distance_upper_bound=3 * _VOXEL)[0][:, 0])]
    surfaces = {name: transform(camera_to_base, surface) for name, surface in surfaces.items()}
    return Surroundings(frame.time, camera_to_base[:3, 3], table, points, surfaces, _view(frame, camera_to_base))
