"""The pinhole camera, in the optical frame of REP 103: x right, y down, z forward."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Camera:
    """Intrinsics in pixels. Whole coordinates are pixel centres."""

    width: int
    height: int
    fx: float
    fy: float
    cx: float
    cy: float

    @property
    def matrix(self) -> np.ndarray:
        """(3, 3), as K in a CameraInfo."""
        return np.array([[self.fx, 0, self.cx], [0, self.fy, self.cy], [0, 0, 1.0]])

    def resized(self, width: int, height: int) -> "Camera":
        """For the same view in an image of another size."""
        x, y = width / self.width, height / self.height
        return Camera(width, height, self.fx * x, self.fy * y, (self.cx + 0.5) * x - 0.5, (self.cy + 0.5) * y - 0.5)

    def project(self, points: np.ndarray) -> np.ndarray:
        """(..., 3) metres to (..., 2) pixel coordinates (u, v)."""
        return points[..., :2] / np.maximum(points[..., 2:], 1e-6) * (self.fx, self.fy) + (self.cx, self.cy)

    def pixels_of(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The row and column of each of (P, 3) points, clipped to the image, and whether it is in view."""
        u, v = np.rint(self.project(points)).T
        inside = (u >= 0) & (u < self.width) & (v >= 0) & (v < self.height) & (points[:, 2] > 0)
        return v.clip(0, self.height - 1).astype(int), u.clip(0, self.width - 1).astype(int), inside

    def lift(self, pixels: np.ndarray, depth: np.ndarray) -> np.ndarray:
        """(..., 2) pixel coordinates (u, v) and their depths to (..., 3) metres."""
        u, v = pixels[..., 0], pixels[..., 1]
        return np.stack([(u - self.cx) / self.fx * depth, (v - self.cy) / self.fy * depth, depth], -1)

    def cloud(self, depth: np.ndarray, mask: np.ndarray | None = None, step: int = 1) -> np.ndarray:
        """(P, 3) points of the pixels that have depth and are in `mask`, from every `step`-th row and column."""
        wanted = depth[::step, ::step] > 0
        v, u = (step * i for i in np.nonzero(wanted if mask is None else wanted & mask[::step, ::step]))
        return self.lift(np.stack([u, v], -1), depth[v, u])
