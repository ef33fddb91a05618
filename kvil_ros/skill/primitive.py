"""Via-point movement primitives: a straight path from any start to any goal, plus a learned detour."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

KERNELS = 20


def _basis(phase: np.ndarray) -> np.ndarray:
    """(S, KERNELS) Gaussian kernels, lowered so that each is zero at the phases 0 and 1."""

    def kernels(at: np.ndarray) -> np.ndarray:
        return np.exp(-0.5 * (at[:, None] * (KERNELS - 1) - np.arange(KERNELS)) ** 2)

    return kernels(phase) - np.stack([1 - phase, phase], 1) @ kernels(np.array([0.0, 1.0]))


def minimum_jerk(share: np.ndarray) -> np.ndarray:
    """The phase at a share of the duration: from rest to rest."""
    return share**3 * (10 - 15 * share + 6 * share**2)


@dataclass(frozen=True, eq=False)
class Primitive:
    """
    Attributes:
        weights: (KERNELS, D), the mean over the demonstrations, in metres.
        covariance: (KERNELS * D, KERNELS * D), of the flattened weights.
        reach: The mean distance from start to goal in the demonstrations.
    """

    weights: np.ndarray
    covariance: np.ndarray
    reach: float

    @staticmethod
    def fit(paths: np.ndarray) -> "Primitive":
        """From (N, S, D) paths sampled evenly in phase."""
        phase = np.linspace(0, 1, paths.shape[1])
        detours = paths - paths[:, :1] - phase[:, None] * (paths[:, -1:] - paths[:, :1])
        basis = _basis(phase)
        weights = np.linalg.solve(basis.T @ basis + 1e-3 * np.eye(KERNELS), basis.T) @ detours
        centred = (weights - weights.mean(0)).reshape(len(paths), -1)
        reach = float(np.linalg.norm(paths[:, -1] - paths[:, 0], axis=1).mean())
        return Primitive(weights.mean(0), centred.T @ centred / len(paths), reach)

    def path(
        self, phase: np.ndarray, start: np.ndarray, goal: np.ndarray, via: Sequence[tuple[float, np.ndarray]] = ()
    ) -> np.ndarray:
        """(S, D) positions that pass through `via`, given as (phase, position) in order.

        A start much nearer to the goal than was demonstrated gets a smaller detour.
        """
        weights = self.weights * min(1.0, (2 * float(np.linalg.norm(goal - start)) + 1e-3) / (self.reach + 1e-3))
        phases = np.array([0.0, *(at for at, _ in via), 1.0])
        corners = np.array([start, *(position for _, position in via), goal]) - _basis(phases) @ weights
        return np.stack([np.interp(phase, phases, column) for column in corners.T], 1) + _basis(phase) @ weights

    def trajectory(
        self,
        start: np.ndarray,
        goal: np.ndarray,
        duration: float,
        samples: int,
        via: Sequence[tuple[float, np.ndarray]] = (),
    ) -> tuple[np.ndarray, np.ndarray]:
        """(samples,) evenly spaced seconds, and the positions at them."""
        share = np.linspace(0, 1, samples)
        return duration * share, self.path(minimum_jerk(share), start, goal, via)
