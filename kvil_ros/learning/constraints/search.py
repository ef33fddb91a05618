"""The spread of every slave point in every local frame, all at once."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from kvil_ros.geometry.rigid import invert

_BATCH = 60_000  # positions per batch, which then stays in the processor's cache
PAIRS = ((0, 0), (1, 1), (2, 2), (0, 1), (0, 2), (1, 2))


def eigenvalues(scatter: np.ndarray) -> np.ndarray:
    """(3, ...) eigenvalues, largest first, of symmetric matrices given as (6, ...) entries in the order of PAIRS."""
    xx, yy, zz, xy, xz, yz = scatter
    mean = (xx + yy + zz) / 3
    xx, yy, zz = xx - mean, yy - mean, zz - mean
    radius = np.sqrt((xx * xx + yy * yy + zz * zz + 2 * (xy * xy + xz * xz + yz * yz)) / 6) + 1e-30
    determinant = xx * (yy * zz - yz * yz) - xy * (xy * zz - yz * xz) + xz * (xy * yz - yy * xz)
    angle = np.arccos(np.clip(determinant / (2 * radius * radius * radius), -1, 1)) / 3
    largest, smallest = mean + 2 * radius * np.cos(angle), mean + 2 * radius * np.cos(angle + 2 * np.pi / 3)
    return np.maximum([largest, 3 * mean - largest - smallest, smallest], 0)


def scatter_of(positions: np.ndarray) -> np.ndarray:
    """(3, ...): the sums of squares of (N, 3, ...) positions along their principal axes."""
    centred = positions - positions.mean(0)
    return eigenvalues(np.array([np.einsum("n...,n...->...", centred[:, a], centred[:, b]) for a, b in PAIRS]))


def in_frames(points: np.ndarray, frames: np.ndarray) -> np.ndarray:
    """(N, P, 3) points in (N, J, 4, 4) frames, as (N, 3, J, P)."""
    to_local = invert(frames)[:, :, :3].swapaxes(1, 2)
    homogeneous = np.concatenate([points, np.ones_like(points[..., :1])], -1).swapaxes(1, 2)
    return (to_local.reshape(len(points), -1, 4) @ homogeneous).reshape(*to_local.shape[:3], -1)


@dataclass(frozen=True, eq=False)
class Spreads:
    """For J local frames and P points of the slave, across the takes.

    Attributes:
        scatter: (3, J, P), sums of squares along the principal axes, per frame and point.
        distance: (J, P), the mean distance of the point from the frame's origin.
        clearance: (P,), its mean distance from the master.
    """

    scatter: np.ndarray
    distance: np.ndarray
    clearance: np.ndarray


def search(points: np.ndarray, frames: np.ndarray) -> Spreads:
    """For the slave's (N, P, 3) points and the master's (N, J, 4, 4) frames."""

    def batch(first: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        local = in_frames(points, frames[:, first : first + step])
        distance = np.sqrt(np.einsum("najp,najp->njp", local, local))
        return scatter_of(local), distance.mean(0), distance.min(1)

    step = max(_BATCH // (points.shape[0] * points.shape[1]), 8)
    with ThreadPoolExecutor(2) as pool:  # NumPy releases the interpreter's lock
        scatters, distances, nearest = zip(*pool.map(batch, range(0, frames.shape[1], step)))
    return Spreads(np.concatenate(scatters, 1), np.concatenate(distances), np.min(nearest, 0).mean(0))
