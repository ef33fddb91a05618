"""Checking the unit of depth against the one thing of known size that a demonstration shows: a hand."""

from collections.abc import Iterable

import numpy as np

from kvil_ros.common.errors import KvilError
from kvil_ros.geometry.fit import lengths
from kvil_ros.perception.features.landmarks import still_detector
from kvil_ros.recordings.frame import Frame

_PALM = np.array([0, 5, 9, 13, 17])  # MediaPipe's landmarks of the wrist and the knuckles
_PALM_LENGTH = 0.09  # metres from an adult's wrist to the middle knuckle
_PLAUSIBLE = 2.0  # times that, which no palm measures. Cameras count in millimetres or less, so none seems too small
_LEAST_HANDS = 3  # in different places; MediaPipe may also see a hand in a thing, and then does so in every frame
_ALIKE = 1.4  # the factor by which one palm's measures may differ, as it turns
_CELL = 16  # pixels
_ONE_SURFACE = 0.1  # of the distance, within which most of a palm's landmarks lie
_UNITS = {0.25: "RealSense L515", 0.2: "TUM's layout", 0.1: "RealSense D405"}  # millimetres per count


def _palm_length(landmarks: np.ndarray, frame: Frame) -> float | None:
    """Metres by the frame's depth, for (21, 3) landmarks in pixels. None if the palm has no depth of its own."""
    columns, rows = np.rint(landmarks[_PALM, :2]).astype(int).T
    inside = (columns >= 0) & (columns < frame.camera.width) & (rows >= 0) & (rows < frame.camera.height)
    depths = frame.depth[rows[inside], columns[inside]]
    distance = float(np.median(depths)) if len(depths) else 0.0
    if np.sum(np.abs(depths - distance) < _ONE_SURFACE * distance) < len(_PALM) - 1:
        return None
    return float(lengths(landmarks[_PALM[1:]] - landmarks[0]).max()) * distance / frame.camera.fx


def check_depth_scale(frames: Iterable[Frame]) -> bool:
    """Refuse depth by which the hands in some frames cannot be a person's. Returns whether any hand was seen.

    Hands differ too much in size to tell one small unit from another, so nothing is corrected.
    """
    palms, seen = dict[tuple[int, ...], float](), False  # by the cell of the image that the wrist is in
    for frame in frames:
        for landmarks in still_detector().landmarks(frame.color):
            seen = True
            if (length := _palm_length(landmarks, frame)) is not None:
                if length < _PLAUSIBLE * _PALM_LENGTH:
                    return True
                palms[tuple(landmarks[0, :2] // _CELL)] = length / _PALM_LENGTH
    ratio = float(np.median([*palms.values()])) if palms else 1.0
    if sum(1 / _ALIKE < one / ratio < _ALIKE for one in palms.values()) < _LEAST_HANDS:
        return seen
    fitting = [f"{unit / 1000:g} for {user}" for unit, user in _UNITS.items() if 1 / 1.5 < unit * ratio < 1.5]
    raise KvilError(
        f"the unit of depth is wrong: the hand's palm measures {100 * ratio * _PALM_LENGTH:.0f} cm, and not about 9; "
        f"give --depth-scale{' (' + ', '.join(fitting) + ')' if fitting else ''}, or check the intrinsics"
    )
