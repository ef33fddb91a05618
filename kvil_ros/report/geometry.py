"""What there is to draw of a skill, for the report and for RViz alike."""

import numpy as np

from kvil_ros.skill.model import Constraint

_BEYOND = 0.3  # of the demonstrated range, by which a manifold is drawn longer at each end


def sampled_manifold(constraint: Constraint, samples: int = 24) -> tuple[np.ndarray, np.ndarray]:
    """(U, V, 3) points in the local frame around the demonstrated targets, and the (U, V) density there, at most 1."""
    manifold = constraint.manifold
    coordinates = manifold.project(constraint.positions)
    steps = np.linalg.norm(manifold.tangents(coordinates[:1])[0], axis=1)
    axes = [np.zeros(1), np.zeros(1)]
    for axis, step in enumerate(steps):
        low, high = coordinates[:, axis].min(), coordinates[:, axis].max()
        margin = max(_BEYOND * (high - low), 0.02 / step)
        axes[axis] = np.linspace(low - margin, high + margin, samples)
    grid = np.stack(np.meshgrid(*axes, indexing="ij"), -1)
    points = manifold.reconstruct(grid.reshape(-1, 2)).reshape(*grid.shape[:2], 3)
    density = constraint.density(points)
    return points, density / max(density.max(), 1e-300)
