"""Taking samples while a person guides the arm, who has no hand free for a key."""

import numpy as np

from kvil_ros.geometry.fit import lengths
from kvil_ros.geometry.rigid import invert, rotation_vector_of
from kvil_ros.perception.hand_eye.board import find_board
from kvil_ros.perception.hand_eye.solver import Sample
from kvil_ros.recordings.frame import Frame

_LEVER = 0.3  # metres that a radian counts for
_STILL, _NEW = 0.0005, 0.04  # metres, with turns counted in: of a tool at rest, and from every pose that was taken
_RESTING = 0.5  # seconds, after which the image's delay no longer matters


def _distance(first: np.ndarray, second: np.ndarray) -> float:
    """Metres between two (4, 4) poses. A turn counts as the arc that it makes at the radius `_LEVER`."""
    between = invert(first) @ second
    return float(lengths(between[:3, 3]) + _LEVER * lengths(rotation_vector_of(between)))


class Collector:
    """Adds to its `samples` whenever the arm rests in a new pose with the board in view."""

    def __init__(self) -> None:
        self.samples: list[Sample] = []
        self._rest: tuple[float, np.ndarray] | None = None  # since when, and where

    def offer(self, frame: Frame, tool: np.ndarray) -> str:
        """Take a frame with the tool's (4, 4) pose at its time. Returns why it is no sample, or "" if it is one."""
        if self._rest is None or _distance(self._rest[1], tool) > _STILL:
            self._rest = frame.time, tool
        if frame.time - self._rest[0] < _RESTING:
            return "the arm moves"
        if any(_distance(sample.tool, tool) < _NEW for sample in self.samples):
            return "the arm has been in this pose"
        if (view := find_board(frame.color, frame.camera)) is None:
            return "the camera does not see the board: bring it nearer, and turn it to the camera"
        self.samples.append(Sample(view, tool))
        return ""
