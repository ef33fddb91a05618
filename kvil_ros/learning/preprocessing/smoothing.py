"""Noisy tracks with gaps and wrong matches to a shape, a pose per frame, and flex if the object is not rigid.

Every step treats all directions alike, so that the viewpoint changes nothing.
"""

import numpy as np

from kvil_ros.common.errors import KvilError
from kvil_ros.documents.tracks import HAND, Tracks, without_placeholders
from kvil_ros.geometry.fit import diameter, fit_pose_robustly, lengths, masked_median, robust_mean
from kvil_ros.geometry.rigid import invert, nearest_rotation, pose_from, transform
from kvil_ros.learning.preprocessing.outliers import without_outliers
from kvil_ros.skill.model import Demonstration, Movement

MAX_FRAMES = 2000  # longer recordings are thinned
_SHAPE_FRAMES, _MEAN_FRAMES = 16, 120  # for a first shape, and at most for the final one
_BATCH = 20_000  # points fitted at once, which then stay in the processor's cache
_SAVITZKY_GOLAY = np.array([-3, 12, 17, 12, -3]) / 35
_DESPIKED_FRAMES = 12  # at least
_BENEFIT = 1.3  # the factor by which a sample may be less central than a neighbour, and stay
_USABLE = 0.15  # of the most points that any frame shows
_NOISE_POINTS = 60  # about so many show the noise
_MEDIAN_STEP = 2.18  # between two frames of a point at rest, in standard deviations per axis
_FLEX_FRAMES = 25  # about so many show whether it is rigid
_FLEX_PERCENTILE = 90  # of the points, which must keep their places in a rigid object
_FLEX = 0.03  # of its size


def _despike(signal: np.ndarray, edge: str) -> np.ndarray:
    """Each of (T, P, D) samples replaced by the most central of the five around it, then lightly smoothed."""
    if len(signal) < _DESPIKED_FRAMES:
        return signal
    padded = np.pad(signal, ((2, 2), (0, 0), (0, 0)), edge)  # type: ignore[call-overload]
    windows = np.stack([padded[i : i + len(signal)] for i in (2, 1, 3, 0, 4)])
    costs = np.stack([lengths(windows - window).sum(0) for window in windows])
    costs[0] /= _BENEFIT  # a corner of the path is no spike
    steady = np.take_along_axis(windows, costs.round(9).argmin(0)[None, ..., None], 0)[0]
    steady[2:-2] = sum(weight * steady[i : len(steady) - 4 + i] for i, weight in enumerate(_SAVITZKY_GOLAY))
    return steady


def _flex(time: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """(T, P, 3) without spikes and with each point's gaps interpolated, or zero if it is never seen."""
    flex = np.zeros(offsets.shape, np.float32)
    for index in np.flatnonzero(np.isfinite(offsets[..., 0]).any(0)):
        seen = np.isfinite(offsets[:, index, 0])
        for axis, values in enumerate(_despike(offsets[seen, index, None], "reflect")[:, 0].T):
            flex[:, index, axis] = np.interp(time, time[seen], values)
    return flex


def _shape_of(points: np.ndarray) -> np.ndarray:
    seen = np.isfinite(points[..., 0])
    some = np.unique(np.r_[np.linspace(0, len(points) - 1, _SHAPE_FRAMES).astype(int), seen.sum(1).argmax()])
    reference = points[seen.sum(1).argmax()]
    shape = robust_mean(transform(invert(fit_pose_robustly(reference, points[some])), points[some]))
    return shape - np.nanmean(shape, 0)


def _movement(time: np.ndarray, points: np.ndarray, articulated: bool) -> Movement | None:
    counts = np.isfinite(points[..., 0]).sum(1)
    usable = counts >= max(min(3, points.shape[1]), _USABLE * counts.max())
    if not usable.any():
        return None
    time, points = time[usable], points[usable]
    rough, batches = _shape_of(points), np.array_split(points, 1 + points[..., 0].size // _BATCH)
    poses = np.concatenate([fit_pose_robustly(rough, batch, rounds=2) for batch in batches])
    some = slice(None, None, 1 + len(points) // _MEAN_FRAMES)
    local = transform(invert(poses[some]), points[some])
    shape = robust_mean(local)
    if (glimpsed := np.isnan(shape[:, 0])).any():
        shape[glimpsed] = robust_mean(transform(invert(poses), points[:, glimpsed]))
    known = np.isfinite(shape[:, 0])
    size = max(diameter(shape[known]), 1e-6)

    steps = lengths(np.diff(local[:, :: 1 + len(shape) // _NOISE_POINTS], axis=0)).ravel()
    noise = float(masked_median(steps, np.isfinite(steps))) / _MEDIAN_STEP if len(steps) else 0.0
    fifths = np.array_split(local[:: 1 + len(local) // _FLEX_FRAMES], min(5, len(local)))
    drift = np.nan_to_num(lengths(np.array([robust_mean(fifth) for fifth in fifths]) - shape))
    flexible = articulated or np.percentile(drift, _FLEX_PERCENTILE, axis=1).max() > max(4 * noise, _FLEX * size)
    flex = _flex(time, transform(invert(poses), points) - shape) if flexible else None

    # Scaled so that a turn weighs as much as the motion that it gives the object's points.
    lever = np.array([size / 3] * 3 + [1.0])
    smooth = _despike((poses[:, :3] * lever).reshape(-1, 1, 12), "edge").reshape(-1, 3, 4) / lever
    return Movement(time, shape, pose_from(nearest_rotation(smooth[..., :3]), smooth[..., 3]), flex, noise)


def smooth(tracks: Tracks, name: str) -> Demonstration:
    """An object that is never seen is dropped."""
    if len(tracks.time) < 2:
        raise KvilError(f"{name}: nothing moves: it has a single frame, like a scene")
    tracks = without_outliers(without_placeholders(tracks).stabilised())
    frames = np.linspace(0, len(tracks.time) - 1, min(len(tracks.time), MAX_FRAMES)).astype(int)
    time = tracks.time[frames] - tracks.time[0]
    found = {label: _movement(time, tracks.spatial(label)[frames], label == HAND) for label in tracks.points}
    movements = {label: movement for label, movement in found.items() if movement is not None}
    return Demonstration(name, movements, tracks.planar, tracks.model_id, tracks.photo, tracks.doubts)
