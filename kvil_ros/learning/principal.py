"""Principal curves and surfaces, after Meng and Eloyan: smoothing and projection in turn, with a curvature penalty."""

from functools import cache

import numpy as np
from scipy.sparse.csgraph import minimum_spanning_tree, shortest_path

from kvil_ros.geometry.fit import farthest_points, lengths
from kvil_ros.skill.manifold import Manifold

_GRID = {1: (129, 1), 2: (25, 25)}
_PENALTIES = np.geomspace(1e-5, 1e3, 17)
_FOLDS = 11


def _unrolled(points: np.ndarray, dimension: int) -> tuple[np.ndarray, np.ndarray]:
    """Cluster centres and their first coordinates, by Isomap."""
    centres = points[farthest_points(points, min(len(points), 40 * dimension))]
    for _ in range(4 if len(centres) < len(points) else 0):
        members = lengths(points[:, None] - centres).argmin(1) == np.arange(len(centres))[:, None]
        centres = (members @ points)[members.any(1)] / members.sum(1)[members.any(1), None]
    distances = lengths(centres[:, None] - centres) + 1e-9
    linked = distances <= np.sort(distances, 1)[:, min(3 * dimension**2 // 2, len(centres) - 1), None]
    linked |= minimum_spanning_tree(distances).toarray() > 0
    squares = shortest_path(distances * linked, directed=False) ** 2
    centring = np.eye(len(centres)) - 1 / len(centres)
    return centres, np.linalg.eigh(-centring @ squares @ centring)[1][:, : -dimension - 1 : -1]


def _basis(coordinates: np.ndarray, segments: int) -> np.ndarray:
    """Cubic B-splines on even knots over [0, 1], for (N, 1) or (N, 2) coordinates."""
    offset = np.abs(coordinates[..., None] * segments - np.arange(-1, segments + 2))
    splines = (np.maximum(2 - offset, 0) ** 3 - 4 * np.maximum(1 - offset, 0) ** 3) / 6
    if coordinates.shape[1] == 1:
        return splines[:, 0]
    return (splines[:, 0, :, None] * splines[:, 1, None]).reshape(len(coordinates), -1)


@cache
def _curvature(segments: int, dimension: int) -> np.ndarray:
    """The quadratic form of the summed squared second derivatives."""
    same, slope, bend = (d.T @ d for d in (np.diff(np.eye(segments + 3), n, axis=0) for n in range(3)))
    return bend if dimension == 1 else np.kron(bend, same) + 2 * np.kron(slope, slope) + np.kron(same, bend)


def _smoothed(points: np.ndarray, coordinates: np.ndarray, segments: int) -> Manifold:
    """The penalised spline through points at known coordinates. Generalised cross-validation sets the penalty."""
    dimension = coordinates.shape[1]
    basis = _basis((coordinates - coordinates.min(0)) / (np.ptp(coordinates, axis=0) + 1e-12), segments)
    gram = basis.T @ basis
    inverses = np.linalg.inv(
        gram + _PENALTIES[:, None, None] * _curvature(segments, dimension) + 1e-10 * np.eye(len(gram))
    )
    controls = inverses @ (basis.T @ points)
    spare = len(points) - 1.2 * (inverses * gram).sum((1, 2))
    scores = ((basis @ controls - points) ** 2).sum((1, 2)) / np.maximum(spare, 1e-3) ** 2
    sides = _GRID[dimension]
    grid = np.stack(np.meshgrid(*(np.linspace(0, 1, side) for side in sides), indexing="ij"), -1).reshape(-1, 2)
    return Manifold((_basis(grid[:, :dimension], segments) @ controls[scores.argmin()]).reshape(*sides, 3))


def principal_manifold(points: np.ndarray, dimension: int) -> Manifold:
    """The principal curve (1) or surface (2) of (N, 3) points."""
    segments = int(np.clip(len(points) // 5, 2, 24) if dimension == 1 else np.clip(np.sqrt(len(points)) / 4, 1, 6))
    manifold = _smoothed(*_unrolled(points, dimension), segments)
    for _ in range(2 if len(points) < 50 else 6):
        manifold = _smoothed(points, manifold.project(points)[:, :dimension], segments)
    return manifold


def cross_validated_miss(points: np.ndarray, dimension: int, limit: float) -> float:
    """The root-mean-square distance of points from the manifold of the others; infinity once that exceeds `limit`.

    A flexible curve passes through any eleven points, so the fit's own residual proves nothing.
    """
    folds, squares = np.arange(len(points)) % _FOLDS, 0.0
    for fold in np.unique(folds):
        squares += (principal_manifold(points[folds != fold], dimension).distances(points[folds == fold]) ** 2).sum()
        if squares > limit**2 * len(points):
            return np.inf
    return float(np.sqrt(squares / len(points)))


def quadratic_miss(positions: np.ndarray, dimension: int) -> np.ndarray:
    """A cheap screen for (P, N, 3) positions: (P,) root-mean-square distances from a parabola or paraboloid."""
    centred = positions - positions.mean(1, keepdims=True)
    principal = centred @ np.linalg.eigh(centred.swapaxes(1, 2) @ centred)[1][..., ::-1]
    u, v = np.moveaxis(principal[..., :2] / (principal[..., :2].std(1, keepdims=True) + 1e-9), -1, 0)
    terms = np.stack([u**0, u, u * u, u**3] if dimension == 1 else [u**0, u, v, u * u, u * v, v * v], -1)
    across, gram = principal[..., dimension:], terms.swapaxes(1, 2) @ terms + 1e-6 * np.eye(terms.shape[2])
    misses = across - terms @ np.linalg.solve(gram, terms.swapaxes(1, 2) @ across)
    return np.sqrt((misses**2).sum((1, 2)) / (positions.shape[1] - terms.shape[2]))
