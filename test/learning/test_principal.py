import numpy as np
import pytest

from kvil_ros.learning.constraints.principal import cross_validated_miss, principal_manifold
from kvil_ros.learning.constraints.search import scatter_of

# Meng and Eloyan's shapes: the points of parameters, their range, the noise, and the dimensions of shape and space.
SHAPES = {
    "arc": (lambda t, u: (np.cos(t), np.sin(t), 0 * t), (0, 1.5 * np.pi), 0.1, 1, 2),
    "sine": (lambda t, u: (t, np.sin(t), 0 * t), (-3 * np.pi, 3 * np.pi), 0.1, 1, 2),
    "cubic": (lambda t, u: (t, t**2, t**3), (-1, 1), 0.1, 1, 3),
    "helix": (lambda t, u: (t, np.cos(t), np.sin(t)), (0, 3 * np.pi), 0.05, 1, 3),
    "paraboloid": (lambda t, u: (t, u, t**2 + u**2), (-1, 1), 0.05, 2, 3),
}


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", SHAPES)
def test_the_fit_is_within_a_fifth_of_the_noise_floor(name, seed):
    shape, limits, noise, dimension, space = SHAPES[name]
    rng = np.random.default_rng(seed)
    points = np.stack(shape(*rng.uniform(*limits, (2, 1000))), 1)
    points[:, :space] += rng.normal(0, noise, (1000, space))
    squared = np.mean(principal_manifold(points, dimension).distances(points) ** 2)
    assert squared == pytest.approx((space - dimension) * noise**2, rel=0.2)


def test_cross_validation_rejects_a_curve_through_scattered_points():
    assert cross_validated_miss(np.random.default_rng(0).normal(0, 0.05, (11, 3)) * (1, 1, 0), 1, 0.01) == np.inf


def test_the_batched_search_equals_one_pca_per_point():
    positions = np.random.default_rng(0).normal(0, 1, (5, 3, 40)) * np.array([0.1, 0.01, 0.001])[:, None]
    expected = [np.linalg.svd(p - p.mean(0))[1] ** 2 for p in np.moveaxis(positions, 2, 0)]
    np.testing.assert_allclose(scatter_of(positions).T, expected, rtol=1e-4)
