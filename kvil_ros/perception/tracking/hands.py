"""MediaPipe's 21 hand landmarks, lifted to 3-D."""

import numpy as np

from kvil_ros.geometry.fit import fit_pose, lengths, masked_median
from kvil_ros.geometry.rigid import transform, unit
from kvil_ros.perception.detection import SURE
from kvil_ros.perception.features.landmarks import PARENTS, HandDetector
from kvil_ros.perception.planes import Backdrop
from kvil_ros.perception.registration.confidence import confidence_in_followed
from kvil_ros.perception.tracking.hand_surface import UNDER_SKIN, cloud_around, laid_onto, skin_color
from kvil_ros.perception.tracking.motion import MAX_PREDICTION
from kvil_ros.recordings.frame import Frame

_PATCH = np.mgrid[-3:4, -3:4].reshape(2, -1)
_LENGTH = (0.09, 0.27)  # metres along the bones from the wrist to the middle fingertip
_FORGET_AFTER = 1.0  # seconds
_MAX_SPEED = 2.0  # metres a second
_SAME_POSTURE = 0.003  # metres by which the landmarks may shift among each other, on average, without being doubted
_LONGEST_BY_DEPTH = 2.0  # seconds; the fingers may have moved since
_AS_GOOD = 0.97  # of the score of the last posture, with which a new one is taken
_LEAST_LANDMARKS = 8  # that have depth
_NEIGHBOURLY = 0.25  # of the hand's extent, within which landmarks correct each other's depth
_GATES = (0.05, 0.025)  # metres between a pixel and its landmark's predicted depth, round by round
_FRONT = 0.008  # metres behind the nearest of those pixels
_LEAST_REACH = 0.05  # metres by which a hand may have moved since the last frame,
_MOST_REACH = 0.2  # however long ago that was

Hand = tuple[np.ndarray, float]  # (21, 3) metres in the camera's frame, and a confidence


def lift(landmarks: np.ndarray, frame: Frame) -> Hand | None:
    """A hand's (21, 3) landmarks in metres in the camera's frame, and a confidence. None if depth disagrees.

    MediaPipe gives columns, rows and depths relative to the wrist, all in pixels. A landmark near an edge often has the
    background's depth at its own pixel. So the relative depths predict each one, and only nearby pixels that agree with
    the prediction correct it.
    """
    camera = frame.camera
    columns, rows = np.rint(landmarks[:, :2]).astype(int).T[:, :, None] + _PATCH[:, None]
    samples = frame.depth[rows.clip(0, camera.height - 1), columns.clip(0, camera.width - 1)]
    valid = (samples > 0) & (rows >= 0) & (rows < camera.height) & (columns >= 0) & (columns < camera.width)
    if valid.any(1).sum() < _LEAST_LANDMARKS:
        return None
    nearest = np.where(valid, samples, np.inf).min(1)
    relative = landmarks[:, 2] * np.median(nearest[valid.any(1)]) / camera.fx
    depth = relative + masked_median(nearest - relative, valid.any(1))
    closeness = np.exp(
        -(
            (
                lengths(landmarks[:, None, :2] - landmarks[:, :2])
                / (_NEIGHBOURLY * np.ptp(landmarks[:, :2], axis=0).max() + 1)
            )
            ** 2
        )
    )
    for gate in _GATES:
        # The front of what agrees: a fingertip may hover just above something else.
        agreeing = valid & (np.abs(samples - depth[:, None]) < gate)
        agreeing &= samples < np.where(agreeing, samples, np.inf).min(1, keepdims=True) + _FRONT
        measured, known = masked_median(samples, agreeing), agreeing.sum(1) >= 3
        depth = depth + closeness @ (known * (measured - depth)) / (closeness @ known + 1e-6)
    points = camera.lift(landmarks[:, :2], np.where(known, measured, depth))
    points += unit(points) * UNDER_SKIN[:, None]
    length = lengths(points - points[PARENTS])[9:13].sum()
    if known.mean() < 0.5 or not _LENGTH[0] < length < _LENGTH[1]:
        return None
    return points, float(known.mean())


class HandTracker:
    """Follows one hand, left or right: the one that was there first.

    MediaPipe guesses wildly at a hand that it sees edge-on, or loses it. So when it reports another posture, or none,
    depth decides between that and the last posture, moved as a whole.
    """

    def __init__(self) -> None:
        self._detector = HandDetector(video=True)
        self._points: np.ndarray | None = None
        self._velocity, self._color_feature, self._backdrop = np.zeros(3), np.zeros(3), Backdrop()
        self._time = self._posture_time = -np.inf

    def landmarks(self, color: np.ndarray) -> list[np.ndarray]:
        """For an (H, W, 3) RGB image, (21, 3) per hand: column, row and depth behind the wrist, all in pixels."""
        return self._detector.landmarks(color)

    def _lifted(self, frame: Frame) -> list[Hand]:
        return list(filter(None, (lift(landmarks, frame) for landmarks in self.landmarks(frame.color))))

    def _seen(self, frame: Frame, last: np.ndarray | None) -> Hand | None:
        """By MediaPipe: the hand nearest to the `last` landmarks, if it can have come from there."""
        hands = self._lifted(frame)
        if last is None:
            return (self._lifted(frame) or hands)[0] if hands else None  # its first look is a rough one
        reach = min(_LEAST_REACH + _MAX_SPEED * (frame.time - self._time), _MOST_REACH)
        distances = [lengths((points - last).mean(0)) for points, _ in hands]
        return hands[np.argmin(distances)] if hands and min(distances) < reach else None

    def _by_depth(self, frame: Frame, last: np.ndarray, seen: Hand | None) -> Hand | None:
        """The `last` (21, 3) landmarks, moved as a whole by ICP to where depth has the hand now.

        None if the hand that MediaPipe has `seen` explains the depth as well, or if neither does.
        """
        starts = [last + self._velocity * (frame.time - self._time)]
        if seen is not None:
            starts.append(transform(fit_pose(last, seen[0]), last))
            if lengths(starts[-1] - seen[0]).mean() < _SAME_POSTURE:
                return None
        cloud = cloud_around(np.vstack(starts), frame, self._backdrop.planes_in(frame))
        best = max((laid_onto(start, self._color_feature, cloud) for start in starts), key=lambda one: one.score)
        confidence = confidence_in_followed(best)
        refuted = seen is not None and laid_onto(seen[0], self._color_feature, cloud).score > _AS_GOOD * best.score
        return None if refuted or confidence < SURE else (best.fit.tracked, confidence)

    def update(self, frame: Frame) -> Hand | None:
        """The hand in the next frame, if it is seen."""
        elapsed = frame.time - self._time
        last = self._points if 0 <= elapsed < _FORGET_AFTER else None
        seen, carried = self._seen(frame, last), None
        just_before = last if 0 < elapsed < MAX_PREDICTION else None
        if just_before is not None and frame.time - self._posture_time < _LONGEST_BY_DEPTH:
            carried = self._by_depth(frame, just_before, seen)
        if (hand := carried or seen) is None:
            return None
        self._velocity = np.zeros(3) if just_before is None else (hand[0] - just_before).mean(0) / elapsed
        self._points, self._time = hand[0], frame.time
        if hand is seen:
            self._posture_time, self._color_feature = frame.time, skin_color(hand[0], frame)
        return hand
