"""Movement primitives: a straight path from any start to any goal, plus a learned detour."""

from dataclasses import dataclass

import numpy as np

KERNELS = 20
_RIDGE = 1e-3  # keeps the weights small where few samples lie
_NEAR = 1e-3  # metres, so that a reach of zero is no special case


def _basis(phase: np.ndarray) -> np.ndarray:
    """(S, KERNELS) Gaussian kernels, lowered so that each is zero at the phases 0 and 1."""

    def kernels(at: np.ndarray) -> np.ndarray:
        return np.exp(-0.5 * (at[:, None] * (KERNELS - 1) - np.arange(KERNELS)) ** 2)

    return kernels(phase) - np.stack([1 - phase, phase], 1) @ kernels(np.array([0.0, 1.0]))


def minimum_jerk(share: np.ndarray) -> np.ndarray:
    """The phase at a share of the duration: from rest to rest."""
    return share**3 * (10 - 15 * share + 6 * share**2)


def detour_scale(distance: float, reach: float) -> float:
    """From 0 to 1: a start much nearer to the goal than the demonstrated `reach` gets a smaller detour."""
    return min(1.0, (2 * distance + _NEAR) / (reach + _NEAR))


@dataclass(frozen=True, eq=False)
class Primitive:
    """The detour of one keypoint.

    Attributes:
        weights: (KERNELS, D), the mean over the demonstrations, in metres.
        reach: The mean distance from start to goal in the demonstrations.
    """

    weights: np.ndarray
    reach: float

    @staticmethod
    def fit(paths: np.ndarray) -> "Primitive":
        """From (N, S, D) paths sampled evenly in phase."""
        phase = np.linspace(0, 1, paths.shape[1])
        detours = paths - paths[:, :1] - phase[:, None] * (paths[:, -1:] - paths[:, :1])
        basis = _basis(phase)
        weights = np.linalg.solve(basis.T @ basis + _RIDGE * np.eye(KERNELS), basis.T) @ detours
        reach = float(np.linalg.norm(paths[:, -1] - paths[:, 0], axis=1).mean())
        return Primitive(weights.mean(0), reach)

    def path(self, phase: np.ndarray, start: np.ndarray, goal: np.ndarray) -> np.ndarray:
        """(S, D) positions."""
        weights = self.weights * detour_scale(float(np.linalg.norm(goal - start)), self.reach)
        return start + np.outer(phase, goal - start) + _basis(phase) @ weights
