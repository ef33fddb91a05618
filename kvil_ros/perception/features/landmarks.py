"""The 21 landmarks of a hand in an image, by MediaPipe Hands (Zhang et al., 2020), and the pixels that it covers."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import cache
from threading import Lock
from typing import Any

import cv2
import numpy as np

from kvil_ros.common.errors import without_warnings
from kvil_ros.geometry.fit import lengths

# The joint before each landmark. The wrist comes first, and then four for each finger from its root.
PARENTS = np.array([0, 0, 1, 2, 3, 0, 5, 6, 7, 0, 9, 10, 11, 0, 13, 14, 15, 0, 17, 18, 19])
_TO_DETECT, _TO_TRACK = 0.3, 0.5  # MediaPipe's confidence that is needed
_FINGER = 0.3  # its width, as a share of the hand's longest bone


@contextmanager
def _without_native_logs() -> Iterator[None]:
    """MediaPipe's C++ writes start-up notes to standard error, and has no switch for that."""
    saved, null = os.dup(2), os.open(os.devnull, os.O_WRONLY)
    try:
        os.dup2(null, 2)
        yield
    finally:
        os.dup2(saved, 2)
        os.close(saved)
        os.close(null)


class HandDetector:
    """Finds up to two hands. In a `video` it looks first where they were in the last image, which is quicker."""

    def __init__(self, video: bool) -> None:
        with _without_native_logs():
            import mediapipe

            self._detector = mediapipe.solutions.hands.Hands(
                static_image_mode=not video, min_detection_confidence=_TO_DETECT, min_tracking_confidence=_TO_TRACK
            )
            self._detector.process(np.zeros((64, 64, 3), np.uint8))
        self._has_seen_a_hand, self._lock = False, Lock()

    def landmarks(self, color: np.ndarray) -> list[np.ndarray]:
        """For an (H, W, 3) RGB image, (21, 3) per hand: column, row and depth behind the wrist, all in pixels."""
        with self._lock, without_warnings(), nullcontext() if self._has_seen_a_hand else _without_native_logs():
            result: Any = self._detector.process(np.ascontiguousarray(color))
        hands = result.multi_hand_landmarks or []
        self._has_seen_a_hand |= bool(hands)
        size = np.array(color.shape)[[1, 0, 1]]
        return [np.array([(p.x, p.y, p.z) for p in hand.landmark]) * size - (0.5, 0.5, 0) for hand in hands]


@cache
def still_detector() -> HandDetector:
    """The one for single images. It remembers nothing, and each further one would hold its memory for good."""
    return HandDetector(video=False)


def blue_hands(color: np.ndarray) -> list[np.ndarray]:
    """The landmarks of hands in blue gloves, or in an image with red and blue swapped. MediaPipe goes by colour."""
    return still_detector().landmarks(color[..., ::-1])


def longest_bone(landmarks: np.ndarray) -> float:
    """Pixels from the wrist to a knuckle, for (21, 3) landmarks. That is about 9 cm."""
    return float(lengths(landmarks - landmarks[PARENTS]).max())


def drawn_bones(landmarks: np.ndarray, shape: tuple[int, ...], fingers: float = 1.0) -> np.ndarray:
    """A mask of that (H, W) `shape` with the bones of (21, 3) landmarks, drawn so many `fingers` wide."""
    drawing, joints = np.zeros(shape, np.uint8), np.rint(landmarks[:, :2]).astype(np.int32)
    width = max(round(fingers * _FINGER * longest_bone(landmarks)), 1)
    return cv2.polylines(drawing, list(np.stack([joints, joints[PARENTS]], 1)), False, 1, width).view(bool)
