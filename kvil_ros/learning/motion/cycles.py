"""One cycle from the laps of all takes."""

import numpy as np

from kvil_ros.geometry.fit import lengths
from kvil_ros.geometry.rigid import invert, rotation_vector_of, transform
from kvil_ros.learning.segmentation.laps import Laps
from kvil_ros.skill.cycle import Cycle
from kvil_ros.skill.frames import orientation

SAMPLES = 48  # of one lap
_LEAST_DRIFT = 0.4  # of a lap's radius; less is the hand's own


def _in_step(laps: np.ndarray) -> np.ndarray:
    """(N, S, D) laps, each begun where, and run the way round in which, it is most like the others."""
    order = (np.arange(SAMPLES)[:, None] + np.arange(SAMPLES)) % SAMPLES
    variants = laps[:, np.vstack([order, order[:, ::-1]])]
    best = np.zeros(len(laps), int)
    reference = laps[0]
    for _ in range(2):
        best = np.einsum("nvsd,sd->nv", variants, reference).argmax(1)
        reference = variants[np.arange(len(laps)), best].mean(0)
    aligned = variants[np.arange(len(laps)), best]
    return aligned[:, ::-1] if 2 * (best >= SAMPLES).sum() > len(laps) else aligned


def fit_cycle(
    spells: list[Laps], points: list[np.ndarray], frames: np.ndarray, stretches: np.ndarray, shape: np.ndarray
) -> Cycle:
    """The mean lap, with the usual period, count and drift.

    Args:
        points: Per take (L, K, 3), in the frame of its master's shape: the first keypoint, and other points.
        frames: (N, 4, 4), the local frame on each master.
        stretches: (N, 3, 3), from the canonical master's proportions to each one's.
        shape: (K, 3), those points on the canonical slave.
    """
    lever, laps, drifts, entries = float(lengths(shape - shape[0]).mean()), [], [], []
    for spell, own, frame, stretch in zip(spells, points, frames, stretches):
        weights = spell.fit(transform(invert(frame), own))
        harmonics = spell.terms(spell.phase[0] + np.arange(SAMPLES) / SAMPLES)[:, 2:]
        swings, shrink = np.tensordot(harmonics, weights[2:], 1), np.linalg.inv(stretch).T
        turns = rotation_vector_of(orientation(shape, weights[0] + swings) @ orientation(shape, weights[0]).T)
        laps.append(np.hstack([swings[:, 0] @ shrink, lever * turns]))
        drifts.append(weights[1, 0] @ shrink)
        entries.append(laps[-1][0])
    mean = _in_step(np.array(laps)).mean(0)
    mean = np.roll(mean, -int(lengths(mean - np.mean(entries, 0)).argmin()), 0)
    period = float(np.median([np.ptp(spell.time) / spell.count for spell in spells]))
    count = round(float(np.median([spell.count for spell in spells])))
    drift = np.mean(drifts, 0)
    drift *= lengths(drift) > _LEAST_DRIFT * lengths(mean).max()
    return Cycle(mean[:, :3], mean[:, 3:] / lever, drift, period, count)
