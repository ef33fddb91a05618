"""Where on its manifold a keypoint was put."""

from dataclasses import dataclass

import numpy as np

from kvil_ros.geometry.fit import lengths
from kvil_ros.skill.manifold import Manifold

_LEAST_BANDWIDTH = 0.002  # metres


@dataclass(frozen=True, eq=False)
class Density:
    """Gaussian kernels of one `bandwidth` at the (N, 3) `targets`. `centre` is their mean on the manifold."""

    targets: np.ndarray
    centre: np.ndarray
    bandwidth: float

    @staticmethod
    def of(manifold: Manifold, positions: np.ndarray) -> "Density":
        """From (N, 3) positions near a manifold, with Scott's rule for the bandwidth."""
        coordinates = manifold.project(positions)
        targets, centre = manifold.reconstruct(coordinates), manifold.reconstruct(coordinates.mean(0)[None])[0]
        scott = np.sqrt(np.mean(lengths(targets - centre) ** 2)) * len(targets) ** (-1 / (manifold.dimension + 4))
        return Density(targets, centre, max(float(scott), _LEAST_BANDWIDTH))

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """At (..., 3) points, from 0 to 1, which it would be if all targets were there."""
        return np.exp(-0.5 * (lengths(points[..., None, :] - self.targets) / self.bandwidth) ** 2).mean(-1)
