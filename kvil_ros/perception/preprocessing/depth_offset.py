"""Whether depth is registered to colour, by the cross-correlation of their edges over shifts and scales.

Where depth jumps, a thing ends, and colour mostly changes there too.
"""

from collections.abc import Iterable, Sequence

import cv2
import numpy as np
from scipy.ndimage import maximum_filter1d, median_filter

from kvil_ros.common.errors import KvilError
from kvil_ros.perception.planes import MAX_RANGE
from kvil_ros.perception.preprocessing.thumbnails import thumbnail
from kvil_ros.recordings.frame import Frame

_SIDE = 240  # pixels of the images that are compared
_REACH = 24  # of those pixels, the largest shift
_SCALES = 1.025 ** np.arange(-18, 19)  # depth cameras see up to half as much again as their colour cameras, or less
_JUMP = 0.04  # of the distance
_SHADOW = 20  # pixels
_AROUND = 4  # pixels to each side
_MIN_EDGES = 150  # pixels in a frame
_SPILL = 2  # pixels by which registered depth overshoots an edge anyway
# On 17 real recordings, registered depth scored at least 0.9 of the best, and depth that was 3% off at most 0.66.
_AS_GOOD = 0.7
_DISTINCT = 5.5  # standard deviations of all scores, which the best does not reach by chance


def _jumps_along_rows(depth: np.ndarray) -> np.ndarray:
    """(H, W): the near side of each jump, which may cross the holes that a thing's shadow leaves beside it.

    A jump is far larger than the steps around it. Those of noise, or of a surface that is seen at a slant, are not.
    """
    rows, columns = np.nonzero(depth)
    values, edges = depth[rows, columns], np.zeros(depth.shape, np.float32)
    if len(values) < 2 * _AROUND:
        return edges
    steps, gaps = np.abs(np.diff(np.log(values))), np.diff(columns)
    usual, largest = median_filter(steps, 2 * _AROUND + 1), maximum_filter1d(steps, 2 * _AROUND + 1)
    is_jump = (steps > _JUMP) & (steps == largest) & (steps > (_AROUND + gaps) * usual)
    jumps = np.flatnonzero(is_jump & (np.diff(rows) == 0) & (gaps < _SHADOW))
    near = jumps + (values[jumps + 1] < values[jumps])
    edges[rows[near], columns[near]] = values[near] < MAX_RANGE
    return edges


def _depth_edges(depth: np.ndarray) -> np.ndarray:
    """(H, W, 2): 1 where depth jumps along a row, and along a column."""
    return np.dstack([_jumps_along_rows(depth), _jumps_along_rows(depth.T).T])


def _color_edges(color: np.ndarray) -> np.ndarray:
    """(H, W, 2): how much the gradient along rows and along columns stands out from its surroundings."""
    edges = []
    for order in ((1, 0), (0, 1)):
        strength = np.sqrt(np.abs(cv2.Sobel(color, cv2.CV_32F, *order)).max(2))
        strength = cv2.GaussianBlur(strength, (0, 0), 1.0) - cv2.GaussianBlur(strength, (0, 0), 6.0)
        edges.append((strength / max(float(strength.std()), 1e-6)).clip(-2, 2))  # or one window frame outvotes all
    return np.dstack(edges)


def _correlation(depth_edges: np.ndarray, color_edges: np.ndarray, scale: float) -> np.ndarray:
    """Cross-correlate the edges of depth with those of colour, for each shift from -_REACH to _REACH pixels.

    Args:
        depth_edges, color_edges: (H, W, 2), the edges along rows and along columns.
        scale: By which depth's edges are first enlarged about the image's middle.

    Returns:
        (S, S), with S = 2 _REACH + 1: the sums of colour's edges under those of depth.
    """
    rows, columns, axes = np.nonzero(depth_edges)
    size = np.array(depth_edges.shape[:2])
    moved = np.rint((np.c_[rows, columns] - (size - 1) / 2) * scale + (size - 1) / 2).astype(int)
    inside = ((moved >= 0) & (moved < size)).all(1)
    scaled = np.zeros_like(depth_edges)
    scaled[moved[inside, 0], moved[inside, 1], axes[inside]] = 1
    padded = cv2.copyMakeBorder(color_edges, *[_REACH] * 4, cv2.BORDER_CONSTANT)
    return cv2.matchTemplate(padded, scaled, cv2.TM_CCORR)


def _scores(pairs: Sequence[tuple[np.ndarray, np.ndarray]], scales: Iterable[float]) -> np.ndarray:
    """(scales, S, S), summed over the (depth's, colour's) edges of some frames."""
    return np.array([sum(_correlation(*pair, scale) for pair in pairs) for scale in scales])


def _peak(scores: np.ndarray) -> np.ndarray:
    """The (2,) pixels to the right and down with the best of (S, S) scores."""
    return np.array(np.unravel_index(scores.argmax(), scores.shape))[::-1] - _REACH


def _halves(frame: Frame, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Depth's nearer edges, and its farther ones."""
    depth = frame.depth[..., None]
    middle = np.median(frame.depth[edges.any(2)]) if edges.any() else 0
    return edges * (depth <= middle), edges * (depth > middle)


def depth_shift(frames: Sequence[Frame]) -> np.ndarray | None:
    """(2,) by which depth must move right and down to lie on colour, as shares of the image's longer side.

    None if it does already, or if some `frames` of a recording cannot tell. Refuses depth that no shift registers:
    that of another sensor has another scale, or a parallax between what is near and far.
    """
    small = [thumbnail(frame, _SIDE) for frame in frames]
    pairs = [(_depth_edges(frame.depth), _color_edges(frame.color)) for frame in small]
    if sum(edges.sum() for edges, _ in pairs) < _MIN_EDGES * len(frames):
        return None
    scores, unscaled = _scores(pairs, _SCALES), len(_SCALES) // 2
    near = slice(_REACH - _SPILL, _REACH + _SPILL + 1)
    as_is = scores[unscaled, near, near].max()
    if as_is > _AS_GOOD * scores.max() or scores.max() < _DISTINCT * scores.std():
        return None
    shift, halves = _peak(scores[unscaled]), [_halves(frame, edges) for frame, (edges, _) in zip(small, pairs)]
    by_half = [_scores([(own[n], pair[1]) for own, pair in zip(halves, pairs)], [1.0])[0] for n in range(2)]
    fits_both = all(half[shift[1] + _REACH, shift[0] + _REACH] > _AS_GOOD * half.max() for half in by_half)
    if fits_both and scores[unscaled].max() > 0.9 * scores.max():
        return shift / max(small[0].depth.shape)
    scale = _SCALES[scores.max((1, 2)).argmax()]
    how = f"enlarged {scale:.2f} times" if abs(np.log(scale)) > 0.04 else "shifted, by more where things are near"
    raise KvilError(
        f"depth is not registered to colour: its edges fit when it is {how}; record depth that is aligned to colour"
    )
