"""Principal curves and surfaces, after Meng and Eloyan: smoothing and projection in turn, with a curvature penalty."""

from functools import cache

import numpy as np
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import minimum_spanning_tree

from kvil_ros.common.errors import without_warnings
from kvil_ros.geometry.fit import farthest_points, lengths
from kvil_ros.skill.manifold import Manifold

HELD_OUT_SLACK = 1.3  # tolerances: points that a fit has not seen miss it by more
_GRID = {1: (129, 1), 2: (25, 25)}
_PENALTIES = np.geomspace(1e-5, 1e3, 17)
_FOLDS = 11
_NEIGHBOURS = {1: 1, 2: 6}  # of a centre, on a curve and on a surface
_CAUTION = 1.2  # times each degree of freedom counts, since cross-validation on few points smooths too little
_LEAST_SPARE = 1e-3  # degrees of freedom
_MAX_SEGMENTS = 24  # of a curve's spline
_MANY_POINTS = 50  # from which more rounds are worth their time
_CENTRES = 40  # for each dimension, at most


def _unrolled(points: np.ndarray, dimension: int) -> tuple[np.ndarray, np.ndarray]:
    """Cluster centres and their first coordinates, by Isomap."""
    # Imported here, since that takes as long as all other learning, and only eleven demonstrations or more get here.
    from sklearn.cluster import KMeans
    from sklearn.manifold import Isomap
    from sklearn.neighbors import sort_graph_by_row_values

    centres = points[farthest_points(points, min(len(points), _CENTRES * dimension))]
    if len(centres) < len(points):
        with without_warnings():  # of points that coincide
            centres = KMeans(len(centres), init=centres, n_init=1, max_iter=4, tol=0).fit(points).cluster_centers_
    # Isomap's own way to join loose pieces of the graph would cut across a bend, which a spanning tree does not.
    distances = lengths(centres[:, None] - centres) + 1e-9
    linked = distances <= np.sort(distances, 1)[:, min(_NEIGHBOURS[dimension], len(centres) - 1), None]
    linked |= minimum_spanning_tree(distances).toarray() > 0
    graph = sort_graph_by_row_values(csr_matrix(distances * (linked | linked.T)), warn_when_not_sorted=False)
    isomap = Isomap(n_neighbors=None, radius=np.inf, n_components=dimension, metric="precomputed", eigen_solver="dense")
    # Paths along a bent graph are no Euclidean distances, and with all centres on one line the second axis is noise.
    with without_warnings():
        return centres, isomap.fit_transform(graph)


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
    spare = len(points) - _CAUTION * (inverses * gram).sum((1, 2))
    scores = ((basis @ controls - points) ** 2).sum((1, 2)) / np.maximum(spare, _LEAST_SPARE) ** 2
    sides = _GRID[dimension]
    grid = np.stack(np.meshgrid(*(np.linspace(0, 1, side) for side in sides), indexing="ij"), -1).reshape(-1, 2)
    return Manifold((_basis(grid[:, :dimension], segments) @ controls[scores.argmin()]).reshape(*sides, 3))


def principal_manifold(points: np.ndarray, dimension: int) -> Manifold:
    """The principal curve (1) or surface (2) of (N, 3) points."""
    segments = int(
        np.clip(len(points) // 5, 2, _MAX_SEGMENTS) if dimension == 1 else np.clip(np.sqrt(len(points)) / 4, 1, 6)
    )
    manifold = _smoothed(*_unrolled(points, dimension), segments)
    for _ in range(2 if len(points) < _MANY_POINTS else 6):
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
