"""The large planes of a depth image, by RANSAC: table, floor and walls. What is left may be an object."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from kvil_ros.geometry.camera import Camera
from kvil_ros.geometry.clouds import clusters
from kvil_ros.geometry.fit import lengths, principal_axes
from kvil_ros.geometry.rigid import unit
from kvil_ros.perception.picture import depth_tolerance
from kvil_ros.recordings.frame import Frame

MAX_RANGE = 3.0  # metres, beyond which depth is too coarse for objects
_SAMPLES, _TRIES, _MAX_PLANES = 3000, 80, 4
_STRIDE = 4  # samples between the corners of the triangles that propose planes
_WARP = 4  # depth tolerances by which a camera may bend a plane, and which must not pass for a second one
_MIN_SHARE = 0.06  # of the samples with depth
_MAX_HOLE = 0.06  # radians of the view between the samples of one surface
_MIN_SPREADS = (0.12, 0.05)  # metres of standard deviation along a plane; a face of a handled object has less
_PROBE_STEP = 24  # pixels
_STILL_THERE = 0.8  # of the probes that lay on the planes
_PLANE_LIFE = 2.0  # seconds
_SUNK = 0.03  # metres by which an object may seem to be in its table
_MIN_UPWARD = -0.3  # of a table's normal, along the image's up; a ceiling's is less
_MIN_SAMPLES = 30  # of a plane


@dataclass(frozen=True, eq=False)
class Plane:
    """In the camera's frame, with the (3,) `normal` on the camera's side. `points` are (N, 3) samples of it."""

    normal: np.ndarray
    offset: float
    points: np.ndarray

    def heights(self, points: np.ndarray) -> np.ndarray:
        """Metres above the plane, of (..., 3) points."""
        return points @ self.normal.astype(points.dtype) + self.offset


def _fitted(points: np.ndarray, inliers: np.ndarray, tolerances: np.ndarray) -> tuple[Plane, np.ndarray]:
    """Refit a plane to its (N,) `inliers` among (N, 3) points, within (N,) `tolerances`.

    Returns it and the new inliers.
    """
    for _ in range(3):
        centre, normal = points[inliers].mean(0), principal_axes(points[inliers])[1][2]
        normal = -np.sign(normal @ centre) * normal
        inliers = np.abs((points - centre) @ normal) <= tolerances
    return Plane(normal, -float(normal @ centre), points[inliers]), inliers


def in_one_piece(plane: Plane) -> Plane | None:
    """The plane with only its largest piece, if that is large. Whatever else it happens to cut is no part of it."""
    labels = clusters(unit(plane.points), _MAX_HOLE)  # by direction: seen at a slant, its samples lie far apart
    piece = plane.points[labels == np.bincount(labels).argmax()]
    return replace(plane, points=piece) if (principal_axes(piece)[0][:2] > _MIN_SPREADS).all() else None


def large_planes(depth: np.ndarray, camera: Camera) -> list[Plane]:
    """The planes of an (H, W) depth image that are too large to be part of an object, the largest first."""
    step = max(round(np.sqrt(depth.size / _SAMPLES)), 1)
    rows, columns = np.mgrid[: depth.shape[0] : step, : depth.shape[1] : step]
    grid = camera.lift(np.dstack([columns, rows]), depth[rows, columns].astype(float))
    # Neighbours in the image mostly share a surface, which three points from anywhere seldom do.
    normals = unit(np.cross(np.roll(grid, _STRIDE, 0) - grid, np.roll(grid, _STRIDE, 1) - grid))
    usable = (grid[..., 2] > 0) & (grid[..., 2] < MAX_RANGE) & normals.any(-1)
    points, normals, rng = grid[usable], normals[usable], np.random.default_rng(0)
    enough, planes = max(_MIN_SHARE * len(points), _MIN_SAMPLES), []
    for _ in range(_MAX_PLANES):
        if len(points) < enough:
            break
        tries, tolerances = rng.integers(len(points), size=_TRIES), depth_tolerance(points[:, 2])
        near = np.abs(normals[tries] @ points.T - (normals[tries] * points[tries]).sum(1)[:, None]) < tolerances
        if near.sum(1).max() < enough / 2:
            break
        plane, inliers = _fitted(points, near[near.sum(1).argmax()], tolerances)
        if inliers.sum() >= enough and (principal_axes(plane.points)[0][:2] > _MIN_SPREADS).all():
            planes.append(plane)
            inliers = np.abs(plane.heights(points)) < _WARP * tolerances
        points, normals = points[~inliers], normals[~inliers]
    return planes


def plane_beneath(planes: Iterable[Plane], points: np.ndarray) -> Plane | None:
    """The nearest of the planes that (N, 3) points may stand on, or be held above."""
    beneath = [one for one in planes if one.heights(points).min() > -_SUNK and -one.normal[1] > _MIN_UPWARD]
    return min(beneath, key=lambda plane: lengths(plane.points - points.mean(0)).min(), default=None)


class Backdrop:
    """The large planes, which are found anew only when the camera has moved, and now and then."""

    def __init__(self) -> None:
        self._planes: list[Plane] = []
        self._probes, self._time = 0, -np.inf

    def _on_planes(self, frame: Frame) -> int:
        points = frame.camera.cloud(frame.depth, step=_PROBE_STEP)
        reach = depth_tolerance(points[:, 2]) / 2
        return sum(int(np.sum(np.abs(plane.heights(points)) < reach)) for plane in self._planes)

    def planes_in(self, frame: Frame) -> list[Plane]:
        """Those of this frame, the largest first."""
        if not 0 <= frame.time - self._time < _PLANE_LIFE or self._on_planes(frame) < _STILL_THERE * self._probes:
            self._planes = list(filter(None, map(in_one_piece, large_planes(frame.depth, frame.camera))))
            self._probes, self._time = self._on_planes(frame), frame.time
        return self._planes
