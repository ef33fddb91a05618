"""Local frames on an object. They have its canonical shape's axes, and follow their part when it is stretched."""

import numpy as np
from scipy.spatial import KDTree

from kvil_ros.geometry.fit import fit_pose, lengths, robust_mean
from kvil_ros.geometry.rigid import nearest_rotation, pose_from

NEIGHBOURS, ORIGIN_NEIGHBOURS = 50, 8
MIN_WIDTH = 0.1  # of a neighbourhood's length; a thinner one cannot tell the turn about itself
_RIGIDITY = 0.002  # of the points' scatter: the pull towards a rigid map
_BETTER = 1.25  # times the neighbourhood's own miss,
_BETTER_BY = 0.0005  # and these metres, by which the whole object's map must be worse
_SHARING = 8  # neighbours with which a point must share its departure from the canonical shape
_MIN_POINTS = 60  # with fewer, a point's neighbours say little about it
_FEWEST_KNOWN = 4  # points that fix a stretched pose. In a smaller shape, one at the origin is truly its middle
_MEDIAN_LENGTH = 1.5  # of a 3-D normal error, in standard deviations per axis
_WRONG_NOISES = 8  # what a wrong match is off by, in standard deviations
_WRONG = 0.008  # and metres together
_REAL = 1.5  # standard deviations, from which a shared departure is the instance's shape


def linear_map(source: np.ndarray, target: np.ndarray) -> np.ndarray:
    """The linear maps A that take points x to points y, by least squares with a pull towards a rotation.

    A = (Y^T X + r R) (X^T X + r I)^-1, where R is the best rotation (Kabsch). The small weight r decides only along
    directions in which the source has no extent, so that a flat patch is not squashed.

    Args:
        source, target: (..., P, 3) metres, each about its own mean. Their points correspond.

    Returns:
        (..., 3, 3).
    """
    spread = source.swapaxes(-1, -2) @ source
    rigidity = _RIGIDITY * np.trace(spread, axis1=-2, axis2=-1)[..., None, None] + 1e-12
    pull = target.swapaxes(-1, -2) @ source + rigidity * fit_pose(source, target)[..., :3, :3]
    return pull @ np.linalg.inv(spread + rigidity * np.eye(3))


def centred(points: np.ndarray) -> np.ndarray:
    """(..., P, 3) points about their mean."""
    return points - points.mean(-2, keepdims=True)


def orientation(canonical: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The (..., 3, 3) rotations from a (P, 3) shape to instances. Unlike a rigid fit, stretching does not turn them."""
    return nearest_rotation(linear_map(centred(canonical), centred(points)))


def stretch(canonical: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The (3, 3) map that gives a (P, 3) shape an instance's proportions, in the shape's own axes."""
    mapping = linear_map(centred(canonical), centred(points))
    return nearest_rotation(mapping).T @ mapping


def local_frames(canonical: np.ndarray, instance: np.ndarray, indices: np.ndarray) -> np.ndarray:
    """The (J, 4, 4) poses of the frames at `indices`, on an instance whose (P, 3) points are all known.

    The origin follows a few neighbours. The rotation comes from the whole object, which has the least noise,
    unless the neighbourhood is better explained on its own.
    """
    count = min(len(canonical), int(np.clip(len(canonical) // 3, 10, NEIGHBOURS)))
    near = KDTree(canonical).query(canonical[indices], count)[1]
    source, target = centred(canonical[near]), centred(instance[near])
    whole, own = linear_map(centred(canonical), centred(instance)), linear_map(source, target)
    miss_whole, miss_own = (
        np.sqrt(np.mean(lengths(source @ m.swapaxes(-1, -2) - target) ** 2, 1)) for m in (whole, own)
    )
    widths = np.linalg.eigvalsh(source.swapaxes(1, 2) @ source)
    apart = (miss_whole > _BETTER * miss_own + _BETTER_BY) & (widths[:, 1] > MIN_WIDTH**2 * widths[:, 2])
    maps = np.where(apart[:, None, None], own, whole)

    nearest = near[:, : max(ORIGIN_NEIGHBOURS * count // NEIGHBOURS, 3)]
    offsets = canonical[indices] - canonical[nearest].mean(1)
    return pose_from(nearest_rotation(maps), instance[nearest].mean(1) + (maps @ offsets[..., None])[..., 0])


def stretched_onto(canonical: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The (P, 3) canonical shape, turned and stretched onto those of `points` that are not NaN."""
    seen = np.isfinite(points[:, 0])
    mapping = linear_map(centred(canonical[seen]), centred(points[seen]))
    return (canonical - canonical[seen].mean(0)) @ mapping.T + points[seen].mean(0)


def known_points(canonical: np.ndarray, points: np.ndarray) -> np.ndarray:
    """An instance's (P, 3) `points`, with NaN for those that no demonstration showed.

    The `canonical` shape has no place for these, and keeps them at its origin. A fit to them would be far off.
    """
    is_known = canonical.any(1)
    if is_known.all() or is_known.sum() < _FEWEST_KNOWN or points.shape != canonical.shape:
        return points
    return np.where(is_known[:, None], points, np.nan)


def completed(canonical: np.ndarray, points: np.ndarray) -> np.ndarray:
    """(P, 3) `points` with the hidden ones placed by the whole shape and by their nearest visible neighbours."""
    seen = np.isfinite(points[:, 0])
    if seen.all():
        return points
    fitted = stretched_onto(canonical, points)
    near = KDTree(canonical[seen]).query(canonical, [1, 2, 3][: seen.sum()])[1]
    return np.where(seen[:, None], points, fitted + (points - fitted)[seen][near].mean(1))


def denoised(canonical: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, float]:
    """An instance's (P, 3) `points` without the errors of single matches, and those errors' metres per axis.

    That is the stretched canonical shape, plus the departures from it that a point shares with its neighbours.
    """
    if len(canonical) < _MIN_POINTS:
        return points, 0.0
    fitted = stretched_onto(canonical, points)
    departure = points - fitted
    shared = robust_mean(departure[KDTree(canonical).query(canonical, _SHARING)[1].T])
    own = lengths(departure - shared)
    noise = float(np.median(own)) / _MEDIAN_LENGTH
    departure = np.where((own > _WRONG_NOISES * noise + _WRONG)[:, None], shared, departure)
    return fitted + departure * (lengths(shared) > _REAL * noise)[:, None], noise
