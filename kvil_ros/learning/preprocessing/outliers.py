"""Dropping the points of a track that leave their rigid body.

A pixel tracker's point takes the depth of its pixel. At an edge, or behind a finger, that is another thing's, and it
can be a metre off. A least-squares fit does not recover from such points, so they are found by the distances between
points, which a rigid motion keeps. What bends leaves its place little by little, and stays.
"""

import logging
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from kvil_ros.documents.tracks import HAND, Tracks
from kvil_ros.geometry.fit import fit_pose, fit_pose_robustly, lengths, masked_median
from kvil_ros.geometry.rigid import invert, transform
from kvil_ros.learning.segmentation.course import runs

logger = logging.getLogger(__name__)

_FRAMES, _PARTNERS = 15, 16  # that give the usual distances, and the points to which each is measured
_FEWEST = 12  # points, among which a minority can be told
_GATE, _LEAST_GATE = 5.0, 0.015  # times the median miss, and metres, beyond which a point is off its body
_SUDDEN = 0.25  # of its farthest distance from its place, which a point that falls off covers in one frame
_UNSTEADY = 0.15  # of its samples, by which a point is off its place more often than others, and so has two places
_CHUNK = 200_000  # distances that are held at once


def _distances(points: np.ndarray, partners: np.ndarray) -> np.ndarray:
    """(T, P, K) from each of (T, P, 3) points to the K points with the indices `partners`."""
    return lengths(points[:, :, None] - points[:, None, partners])


def _median(values: np.ndarray, axis: int) -> np.ndarray:
    """Of the finite values along an axis, or NaN where there are none."""
    values = np.moveaxis(values, axis, -1)
    return np.where(np.isfinite(values).any(-1), masked_median(values, np.isfinite(values)), np.nan)


class _RigidBody:
    """The usual distances between an object's points, from (T, P, 3) `samples` of them."""

    def __init__(self, samples: np.ndarray) -> None:
        often_seen = np.flatnonzero(np.isfinite(samples[..., 0]).mean(0) >= np.isfinite(samples[..., 0]).mean())
        self._partners = often_seen[np.linspace(0, len(often_seen) - 1, _PARTNERS).astype(int)]
        self._usual = _median(_distances(samples, self._partners), 0)
        self.size = 2 * float(np.nanmedian(self._usual))

    def strain(self, points: np.ndarray) -> np.ndarray:
        """(T, P) metres: the median by which a point's distances differ from the usual ones. NaN where unseen."""
        chunks = np.array_split(points, 1 + points[..., 0].size * _PARTNERS // _CHUNK)
        return np.concatenate([_median(np.abs(_distances(c, self._partners) - self._usual), 2) for c in chunks])


def _gate(misses: np.ndarray) -> float:
    return max(_GATE * float(np.nanmedian(misses)), _LEAST_GATE)


def _offsets(points: np.ndarray, strain: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each point's (P, 3) usual place in the object's frame, and its (T, P, 3) offsets from there."""
    sound = np.where((strain <= _median(strain, 1)[:, None])[..., None], points, np.nan)  # the better half
    reference = points[np.sum(strain < _gate(strain) / 2, 1).argmax()]
    local = transform(invert(fit_pose_robustly(reference, sound)), points)
    shape = _median(local[:: 1 + len(local) // (8 * _FRAMES)], 0)
    misses = lengths(local - shape)
    near = misses < _gate(misses)
    local = transform(invert(fit_pose(np.nan_to_num(shape), np.nan_to_num(points), near * 1.0)), points)
    return shape, local - shape


def _fallen_off(offsets: np.ndarray, gate: float, size: float) -> np.ndarray:
    """(T,) for one point's (T, 3) offsets in the frames that show it: the spells off its place that it jumps into."""
    misses = lengths(offsets)
    fallen, steps = np.zeros(len(offsets), bool), lengths(np.diff(offsets, axis=0, prepend=offsets[:1]))
    for first, end in runs(misses > gate):
        farthest, jump = misses[first:end].max(), steps[first : end + 1].max()
        fallen[first:end] = farthest > size or jump > max(_SUDDEN * farthest, gate / 2)
    return fallen


def _mostly_off(shape: np.ndarray, shares: np.ndarray, gate: float) -> np.ndarray:
    """(P,): the points whose usual place is itself off the body. `shares` are how often each has left that place."""
    steady = shape[np.isfinite(shape[:, 0]) & (shares <= np.median(shares))]
    if len(steady) < _FEWEST:
        return np.zeros(len(shape), bool)
    tree = KDTree(steady)
    spacing = np.median(tree.query(steady, 2)[0][:, 1])
    return (shares > 0) & (tree.query(np.nan_to_num(shape))[0] > gate + 2 * spacing) | (
        shares > 2 * np.median(shares) + _UNSTEADY
    )


def outliers(points: np.ndarray) -> np.ndarray:
    """(T, P) flags for an object's (T, P, 3) points, which are NaN where unseen."""
    seen, flags = np.isfinite(points[..., 0]), np.zeros(points.shape[:2], bool)
    frames = np.flatnonzero(seen.sum(1) >= _FEWEST)
    if len(frames) < 3:
        return flags
    samples = points[np.unique(frames[np.linspace(0, len(frames) - 1, _FRAMES).astype(int)])]
    body = _RigidBody(samples)
    if not (strain := body.strain(samples))[np.isfinite(strain)].max(initial=0) > _gate(strain):
        return flags  # as with all of our own tracks, which saves the time
    shape, offsets = _offsets(points[frames], body.strain(points[frames]))
    misses = lengths(offsets)
    gate = _gate(misses)
    for index in np.flatnonzero((misses > gate).any(0)):
        shown = np.isfinite(misses[:, index])
        flags[frames[shown], index] = _fallen_off(offsets[shown, index], gate, body.size)
    # Where most that is off the body has jumped there, nothing bends, and the rest has slid onto a finger.
    if 2 * flags.sum() > np.sum(misses > gate):
        flags[frames] = misses > gate
    return flags | (seen & _mostly_off(shape, flags.sum(0) / np.maximum(seen.sum(0), 1), gate))


def without_outliers(tracks: Tracks) -> Tracks:
    """With NaN for those points, and a warning that counts them. A hand is no rigid body."""
    points = dict(tracks.points)
    for name in (name for name in tracks.points if name != HAND):
        if (flags := outliers(tracks.spatial(name))).any():
            points[name] = np.where(flags[..., None], np.nan, points[name])
            counts = flags.sum(), np.isfinite(tracks.points[name][..., 0]).sum()
            logger.warning(
                "%s: %d of %d samples of the %s's points leave it, and count as unseen",
                tracks.name or "tracks",
                *counts,
                name,
            )
    return tracks if all(points[name] is own for name, own in tracks.points.items()) else replace(tracks, points=points)
