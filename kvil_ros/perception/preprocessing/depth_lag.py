"""By how many frames depth is older than its colour, from the cross-correlation of what changes in each.

A moving arm changes both images at the same pixels and the same time. If one stream is late, its changes match those
of an earlier frame of the other.
"""

from collections.abc import Sequence

import cv2
import numpy as np

from kvil_ros.common.errors import KvilError
from kvil_ros.perception.picture import CHANGE, depth_tolerance
from kvil_ros.perception.preprocessing.thumbnails import recoloured, thumbnail
from kvil_ros.recordings.frame import Frame, Recording

_SIDE = 160  # pixels
_LONGEST = 0.25  # seconds of lag that are tried
_STEP = 0.1  # seconds between the two frames of a difference
_WINDOWS = 3
# On ten real clips of four labs, windows with motion peaked at 0.27 to 0.76, and a lag of 0.1 s took 0.05 to 0.3 off.
_MOVING, _LEAD = 0.25, 0.07


def _changes(before: Frame, after: Frame) -> tuple[np.ndarray, np.ndarray]:
    """Where colour has changed, and where depth has, each as a vector with no mean and of length 1 or 0."""
    color = recoloured(before.color, after.color)
    nearer = np.minimum(before.depth, after.depth)
    depth = (nearer > 0) & (np.abs(after.depth - before.depth) > 2 * CHANGE * depth_tolerance(nearer))
    vectors = []
    for changed in (color, depth):
        vector = cv2.GaussianBlur(changed.astype(np.float32), (0, 0), 1.0).ravel()
        vector -= vector.mean()
        vectors.append(vector / max(float(np.linalg.norm(vector)), 1e-6))
    return vectors[0], vectors[1]


def _busiest(samples: dict[int, Frame]) -> list[int]:
    """The frames midway between the samples whose colour differs most."""
    indices, images = list(samples), [thumbnail(frame, _SIDE).color for frame in samples.values()]
    change = [np.mean(recoloured(*images[n : n + 2])) for n in range(len(images) - 1)]
    return sorted((indices[n] + indices[n + 1]) // 2 for n in np.argsort(change)[-_WINDOWS:])


def _correlations(frames: Sequence[Frame], step: int, most: int) -> np.ndarray:
    """The (2 * most + 1,) correlations between colour's changes and depth's, for each lag from -most to most frames.

    A change is that between two of the `frames` that are `step` apart.
    """
    color, depth = (np.array(part) for part in zip(*map(_changes, frames, frames[step:])))
    products = color @ depth.T
    return np.array([np.diagonal(products, lag).mean() for lag in range(-most, most + 1)])


def depth_lag(recording: Recording, samples: dict[int, Frame]) -> int:
    """Frames by which depth is older than colour, or negative if it is newer. 0 unless a lag is clear.

    It is measured in three short windows, where the `samples`, by index, show most motion.
    Refuses a recording in which it clearly differs between them.
    """
    period = float(np.median(np.diff(recording.times)))
    most, step = (max(round(seconds / period), 1) for seconds in (_LONGEST, _STEP))
    length = 2 * most + step + 3
    if len(recording) < length:
        return 0
    starts = {min(max(middle - length // 2, 0), len(recording) - length) for middle in _busiest(samples)}
    windows = ([thumbnail(recording[start + n], _SIDE) for n in range(length)] for start in sorted(starts))
    curves = np.array([_correlations(frames, step, most) for frames in windows])
    curves = curves[curves.max(1) > _MOVING]
    if not len(curves):
        return 0
    clear = curves.max(1) > curves[:, most] + 2 * _LEAD
    best = int(curves.mean(0).argmax())
    if clear.sum() > 1 and (curves[clear, best] < curves[clear].max(1) - 2 * _LEAD).any():
        raise KvilError("depth is not in step with its colour, and its lag varies; record with both synchronised")
    leads = curves[:, best] - curves[:, most]
    return best - most if leads.mean() > _LEAD and leads.min() > 0 else 0
