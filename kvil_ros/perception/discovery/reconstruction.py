"""An object's surface from some masked views, and the space that they show to be free."""

from dataclasses import dataclass
from functools import cached_property

import cv2
import numpy as np
from scipy.spatial import KDTree

from kvil_ros.geometry.clouds import patch_normals
from kvil_ros.geometry.fit import farthest_points, lengths
from kvil_ros.geometry.rigid import invert, pose_from, rotation_between, transform, unit
from kvil_ros.perception.models.free_space import FreeSpace
from kvil_ros.perception.models.instance import Instance
from kvil_ros.perception.picture import Picture, depth_tolerance, window_around
from kvil_ros.perception.segmentation.region import FAR, Region

_SAMPLES = 2500  # of one view, however many pixels it has
_NEIGHBOURS = 40  # that give a normal
_LONELY = 2.5  # times the usual distance to the eighth neighbour, from which a point is noise
_FINGERS = 0.2  # of the points at most; with more, a view is out of place
_CLEARLY = 1.5  # depth tolerances
_OTHER_SIDE = -0.3  # the cosine between normals, below which two points are on the two sides of a wall


@dataclass(frozen=True, eq=False)
class View:
    """A `region`, and the (4, 4) `pose` from the object's frame to the camera's, whose heading may be a guess."""

    region: Region
    pose: np.ndarray
    knows_heading: bool = True

    @staticmethod
    def upright(region: Region) -> "View":
        """In a frame at the region's middle, with z along the normal of its support."""
        up = -unit(region.points.mean(0)) if region.support is None else region.support.normal
        return View(region, pose_from(rotation_between(np.array([0, 0, 1.0]), up), region.points.mean(0)))

    @cached_property
    def tolerance(self) -> float:
        """Metres by which depth may miss, at the object's distance."""
        return float(depth_tolerance(np.median(self.region.points[:, 2])))

    @cached_property
    def _picture(self) -> Picture:
        return self.region.picture(window_around(self.region.mask, int(np.ptp(self.region.box, axis=0).max())))

    @cached_property
    def _nearest(self) -> np.ndarray:
        """The least depth round each pixel. A hole beside the object is the shadow that it casts behind itself."""
        return cv2.erode(np.where(self._picture.depth > 0, self._picture.depth, FAR), np.ones((3, 3), np.uint8))

    def sees_through(self, points: np.ndarray) -> np.ndarray:
        """Which of (N, 3) points, in the object's frame, have only farther surfaces around their pixel."""
        local = transform(self.pose, points)
        rows, columns, inside = self._picture.camera.pixels_of(local)
        return inside & (self._nearest[rows, columns] > local[:, 2] + _CLEARLY * self.tolerance)

    @cached_property
    def surface(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """(N, 3) points, normals and colours in the object's frame."""
        frame, window = self.region.frame, window_around(self.region.mask, 2)
        depth, corner = self.region.depth[window], np.array([window[1].start, window[0].start])
        step = np.sqrt(np.count_nonzero(depth) / _SAMPLES)  # below a pixel, for a small thing
        pixels = np.mgrid[: depth.shape[1] - 1 : step, : depth.shape[0] - 1 : step].reshape(2, -1).T
        rows, columns = np.rint(pixels).astype(int).T[::-1]
        known = depth[rows, columns] > 0
        smooth = cv2.bilateralFilter(depth, 5, self.tolerance, 2)
        points = frame.camera.lift(pixels[known] + corner, smooth[rows, columns][known].astype(float))
        # At the edge, a pixel's colour is partly the background's.
        inner = 0.01 + cv2.erode(self.region.mask[window].astype(np.float32), np.ones((5, 5), np.uint8))[..., None]
        colors = cv2.blur(frame.color[window] * inner, (5, 5)) / cv2.blur(inner, (5, 5))[..., None]

        gaps, near = KDTree(points).query(points, _NEIGHBOURS)
        normals = patch_normals(points[near])
        normals *= np.where((normals * points).sum(1) > 0, -1, 1)[:, None]
        sound = gaps[:, 8] <= _LONELY * np.median(gaps[:, 8])
        return (
            transform(invert(self.pose), points[sound]),
            normals[sound] @ self.pose[:3, :3],
            colors[rows, columns][known][sound].astype(np.uint8),
        )


def reconstruct(views: list[View]) -> Instance:
    """Merge views of one object into its surface and the free space round it.

    The first view's surface is kept, and each later one adds what is new. Points that another view sees through are
    dropped, since they were a finger.
    """
    points, normals, colors = views[0].surface
    refuted = np.any([np.zeros(len(points), bool), *(view.sees_through(points) for view in views[1:])], 0)
    if refuted.mean() < _FINGERS:
        points, normals, colors = points[~refuted], normals[~refuted], colors[~refuted]
    for view in views[1:]:
        added, added_normals, added_colors = view.surface
        indices = KDTree(points).query(added, 6)[1]
        near = lengths(points[indices] - added[:, None]) < view.tolerance
        new = ~(near & ((normals[indices] * added_normals[:, None]).sum(-1) > _OTHER_SIDE)).any(1)
        for other in views:
            new[new] = other is view or ~other.sees_through(added[new])
        points, normals = np.vstack([points, added[new]]), np.vstack([normals, added_normals[new]])
        colors = np.vstack([colors, added_colors[new]])
    indices = farthest_points(points, _SAMPLES)
    free_space = FreeSpace.around(points, lambda grid: np.any([view.sees_through(grid) for view in views], 0))
    return Instance(points[indices], normals[indices], colors[indices], free_space)
