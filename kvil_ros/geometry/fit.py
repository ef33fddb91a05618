"""Fitting poses and planes to points, and measuring point clouds."""

import numpy as np

from kvil_ros.geometry.rigid import nearest_rotation, pose_from, transform, unit

_OUTLIER_SCALE = 1.5  # times the median miss, at which a sample has a quarter of the weight


def fit_pose(source: np.ndarray, target: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
    """The (..., 4, 4) poses that bring (..., P, 3) `source` closest to `target`, in weighted least squares.

    Points that all have z = 0 are a 2-D problem, and are never turned over.
    """
    if weights is None:
        weights = np.ones(target.shape[-2])
    shares = (weights / np.maximum(weights.sum(-1, keepdims=True), 1e-300))[..., None, :]
    source_mean, target_mean, origin = shares @ source, shares @ target, source[..., :1, :]
    # Centring on any one point keeps the digits, and spares a copy of the points for each pose.
    covariance = (target.swapaxes(-1, -2) * shares) @ (source - origin)
    covariance -= target_mean.swapaxes(-1, -2) * (source_mean - origin)
    if not source[..., 2].any() and not target[..., 2].any():
        covariance[..., 2, 2] = 1e3
    rotation = nearest_rotation(covariance)
    return pose_from(rotation, (target_mean - source_mean @ rotation.swapaxes(-1, -2))[..., 0, :])


def lengths(vectors: np.ndarray) -> np.ndarray:
    """Norms along the last axis, several times faster than `np.linalg.norm` for 3-vectors."""
    return np.sqrt(np.einsum("...i,...i->...", vectors, vectors))


def masked_median(values: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """The median of the valid values along the last axis, or 0 where there are none."""
    ordered = np.sort(np.where(valid, values, np.inf), -1)
    count = np.count_nonzero(np.broadcast_to(valid, values.shape), -1, keepdims=True)
    low, high = (np.take_along_axis(ordered, i, -1)[..., 0] for i in (np.maximum(count - 1, 0) // 2, count // 2))
    return np.where(count[..., 0] > 0, (low + high) / 2, 0.0)


def robust_mean(samples: np.ndarray) -> np.ndarray:
    """The centre of (T, ..., 3) samples along T, unmoved by a far minority. NaN where all are."""
    seen = np.isfinite(samples[..., 0])
    samples, weights = np.where(seen[..., None], samples, 0), seen * 1.0
    for remaining in range(3, -1, -1):
        centre = np.einsum("t...,t...i->...i", weights, samples) / np.maximum(weights.sum(0), 1e-300)[..., None]
        if remaining:
            miss = lengths(samples - centre)
            scale = _OUTLIER_SCALE * masked_median(np.moveaxis(miss, 0, -1), np.moveaxis(seen, 0, -1)) + 1e-9
            weights = seen / (1 + (miss / scale) ** 2) ** 2
    return np.where(seen.any(0)[..., None], centre, np.nan)


def fit_pose_robustly(source: np.ndarray, target: np.ndarray, rounds: int = 3) -> np.ndarray:
    """Like `fit_pose`, where points may be NaN and a minority may be far off."""
    seen = np.isfinite(source @ np.ones(3) + target @ np.ones(3))
    if not seen.all():
        source, target = (np.where(np.isfinite(points), points, 0) for points in (source, target))
    pose = fit_pose(source, target, seen * 1.0)
    for _ in range(rounds):
        miss = lengths(transform(pose, source) - target)
        scale = 2 * masked_median(miss, seen)[..., None] + 1e-9
        pose = fit_pose(source, target, seen / (1 + (miss / scale) ** 2) ** 2)
    return pose


def principal_axes(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Standard deviations (3,), largest first, and the directions (rows of (3, 3)) of (N, 3) points."""
    centred = points - points.mean(0)
    variances, directions = np.linalg.eigh(centred.T @ centred / max(len(points) - 1, 1))
    return np.sqrt(np.maximum(variances[::-1], 0)), directions.T[::-1]


def diameter(points: np.ndarray) -> float:
    """The largest distance between (P, 3) points. Taken from the 16 outermost, so that it needs linear time."""
    outermost = np.argsort(lengths(points - points.mean(0)))[-16:]
    return float(lengths(points[outermost, None] - points).max())


def farthest_points(points: np.ndarray, count: int) -> np.ndarray:
    """The indices of up to `count` evenly spread points. Every prefix is evenly spread too."""
    distance = lengths(points - points.mean(0))
    indices = [int(distance.round(9).argmax())]
    distance[:] = np.inf
    while len(indices) < min(count, len(points)):
        distance = np.minimum(distance, lengths(points - points[indices[-1]]))
        indices.append(int(distance.round(9).argmax()))
    return np.array(indices)


def largest_plane(points: np.ndarray, tolerance: float) -> tuple[np.ndarray, float]:
    """The plane through most of (P, 3) points as (normal, offset), with `normal @ x + offset` the height.

    The origin, usually the camera, is on the positive side.
    """
    triples = points[np.random.default_rng(0).integers(len(points), size=(100, 3))]
    normals = unit(np.cross(triples[:, 1] - triples[:, 0], triples[:, 2] - triples[:, 0]))
    near = np.abs(points @ normals.T - (normals * triples[:, 0]).sum(1)) < tolerance
    inliers = near[:, (near.sum(0) * normals.any(1)).argmax()]
    for _ in range(2):
        normal = principal_axes(points[inliers])[1][2]
        offset = -float(normal @ points[inliers].mean(0))
        inliers = np.abs(points @ normal + offset) <= tolerance
    return (normal, offset) if offset > 0 else (-normal, -offset)
