"""Thinning and grouping unordered points."""

import numpy as np
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree


def voxel_means(rows: np.ndarray, size: float) -> np.ndarray:
    """The mean of (P, 3 or more) rows within each cube, by their first three columns."""
    cells = np.floor((rows[:, :3] - rows[:, :3].min(0)) / size).astype(np.int64)
    _, group, counts = np.unique(cells @ (2**42, 2**21, 1), return_inverse=True, return_counts=True)
    return np.stack([np.bincount(group, column) for column in rows.T], 1) / counts[:, None]


def clusters(points: np.ndarray, gap: float) -> np.ndarray:
    """A label per point; points nearer than `gap` share theirs."""
    pairs = KDTree(points).query_pairs(gap, output_type="ndarray")
    return connected_components(coo_matrix((np.ones(len(pairs)), pairs.T), (len(points),) * 2), directed=False)[1]


def patch_normals(patches: np.ndarray) -> np.ndarray:
    """(N, 3) unit vectors of either sign: the direction in which each of (N, K, 3) neighbourhoods spreads least."""
    offsets = patches - patches.mean(1, keepdims=True)
    return np.linalg.eigh(offsets.swapaxes(1, 2) @ offsets)[1][..., 0]


def points_on(triangles: np.ndarray, spacing: float, radius: float = np.inf) -> np.ndarray:
    """(P, 3) points about `spacing` metres apart on (F, 3, 3) triangles, within `radius` metres of the origin.

    Triangles are halved along their longest edge until they are small, so that a floor costs only what lies near.
    """
    found = [np.zeros((0, 3))]
    while len(triangles):
        edges = np.linalg.norm(triangles - np.roll(triangles, -1, 1), axis=2)
        centres, sizes = triangles.mean(1), edges.max(1)
        distances = np.linalg.norm(centres, axis=1)
        found.append(centres[(sizes < spacing) & (distances < radius)])
        large = (sizes >= spacing) & (distances < radius + sizes)
        order = (edges[large].argmax(1)[:, None] + np.arange(3)) % 3
        first, second, apex = np.take_along_axis(triangles[large], order[..., None], 1).swapaxes(0, 1)
        middle = (first + second) / 2
        triangles = np.concatenate([np.stack([first, middle, apex], 1), np.stack([middle, second, apex], 1)])
    points = np.vstack(found)
    return voxel_means(points, spacing) if len(points) else points
