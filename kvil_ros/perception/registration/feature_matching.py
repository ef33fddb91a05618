"""What the vision models make of a category: where it might be, and whether a fit looks like one.

They have seen only a few scans, so they take strange things for objects and overlook new colours. Depth decides.
"""

from dataclasses import dataclass

import cv2
import numpy as np

from kvil_ros.geometry.fit import fit_pose, lengths
from kvil_ros.geometry.rigid import invert, transform
from kvil_ros.perception.depth import foreground
from kvil_ros.perception.models.interfaces import Matcher, Segmenter
from kvil_ros.perception.models.shape import ANCHORS, Shape
from kvil_ros.perception.picture import Picture, Window
from kvil_ros.perception.registration.metrics import FitMetrics
from kvil_ros.recordings.frame import Frame

_MIN_BLOB, _MAX_BLOBS = 120, 3  # pixels, and how many of the largest are looked into
_MATCHES, _DRAWS, _GUESSES, _JURY = 150, 160, 4, 40
_WORST_ODDS = -2.0  # logarithmic; a wrong match costs no more
_MARGIN = 22  # pixels round a close-up,
_MARGIN_SHARE = 0.08  # and this share of its side
_SMALLEST = 16  # pixels a side
_FINGER = (11, 11)  # pixels at half the size
_GUESS_ERROR = 0.1  # of the shape's size
_WORST_LIKELIHOOD = -12  # logarithmic, of one match under a guess
_DISTINCT = 0.6  # between the axes of two guesses, which is 35 degrees
_MATCH_ERROR = 0.003  # metres by which a right match misses,
_MATCH_ERROR_SHARE = 0.035  # and this share of the shape's size


@dataclass(frozen=True, eq=False)
class CloseUp:
    """A `window` of a frame as the vision models see it: after some quarter `turns`, since they may know it better so.

    `color` is turned, and `masks` are not.
    """

    color: np.ndarray
    masks: dict[str, np.ndarray]
    window: Window
    turns: int

    @staticmethod
    def around(color: np.ndarray, pixels: np.ndarray, turns: int, segmenter: Segmenter) -> "CloseUp":
        """Crop an (H, W, 3) image round (N, 2) pixels, turn it by some quarter `turns`, and segment it."""
        margin, size = _MARGIN + _MARGIN_SHARE * np.ptp(pixels, axis=0).max(), np.array(color.shape[1::-1])
        left, top = (pixels.min(0) - margin).clip(0, size - _SMALLEST).astype(int)
        right, bottom = (pixels.max(0) + margin).clip((left + _SMALLEST, top + _SMALLEST), size).astype(int)
        window = slice(top, bottom), slice(left, right)
        turned = np.ascontiguousarray(np.rot90(color[window], turns))
        masks = {name: np.rot90(mask, -turns).copy() for name, mask in segmenter.masks(turned).items()}
        return CloseUp(turned, masks, window, turns % 4)

    def mask(self, name: str) -> np.ndarray:
        """The window's pixels that the segmenter takes for that object, if any."""
        return self.masks.get(name, np.zeros(np.rot90(self.color, self.turns).shape[:2], bool))

    def match(self, matcher: Matcher, name: str, pixels: np.ndarray) -> np.ndarray:
        """(N, ANCHORS) log-probabilities for (N, 2) pixels of the window, unturned."""
        for turn in range(self.turns):
            width = self.color.shape[(1 + self.turns - turn) % 2]
            pixels = np.c_[pixels[:, 1], width - 1 - pixels[:, 0]]
        return matcher.match(self.color, name, pixels).astype(np.float32)


def blobs_of(mask: np.ndarray) -> list[np.ndarray]:
    """The (N, 2) pixels of the largest parts of an (H, W) mask, bridging the gap that a finger leaves."""
    coarse = np.ascontiguousarray(mask[::2, ::2])
    labels = cv2.connectedComponents(cv2.dilate(coarse.view(np.uint8), np.ones(_FINGER, np.uint8)))[1] * coarse
    areas = np.bincount(labels.ravel())[1:]
    largest = [label for label in np.argsort(-areas)[:_MAX_BLOBS] if areas[label] >= _MIN_BLOB / 4]
    return [2 * np.argwhere(labels == label + 1)[:, ::-1] for label in largest]


def _likelihoods(anchors: np.ndarray, points: np.ndarray, matches: np.ndarray, scale: float) -> np.ndarray:
    """The (..., M) log-likelihoods of the anchor that best explains both the descriptor and the place of each point.

    Args:
        anchors: (A, 3) metres in the shape's frame.
        points: (..., M, 3), the observed points in that frame, for each pose that is tried.
        matches: (M, A), the matcher's log-probabilities.
        scale: Metres, the standard deviation of a right match's place.
    """
    anchors, points = (anchors / scale).astype(np.float32), (points / scale).astype(np.float32)
    return (points @ anchors.T + (matches - 0.5 * (anchors**2).sum(1))).max(-1) - 0.5 * (points**2).sum(-1)


@dataclass(frozen=True)
class AppearanceScore:
    """What the vision models say of one fit. By default, nothing in its favour.

    Attributes:
        marked: The share of a fit's samples that are in its category's mask.
        agreement: Log-odds of their descriptors at the places that the fit gives them, over blind guesses.
            A round shape gets one more, since its descriptors can only tell rings apart.
    """

    marked: float = 0.0
    agreement: float = _WORST_ODDS


@dataclass(frozen=True, eq=False)
class FeatureMatcher:
    """The vision models, asked about one category. A user's own segmenter is `binding`: nothing outside it counts."""

    name: str
    shape: Shape
    segmenter: Segmenter
    matcher: Matcher | None
    binding: bool = False

    def poses(self, picture: Picture, close_up: CloseUp) -> list[np.ndarray]:
        """RANSAC on descriptor matches: the likeliest distinct (4, 4) poses of the category in a close-up."""
        depth, rng = picture.depth[close_up.window], np.random.default_rng(0)
        pixels = np.argwhere(foreground(depth, close_up.mask(self.name)))[:, ::-1]
        if self.matcher is None or len(pixels) < _MIN_BLOB / 2:
            return []
        pixels = pixels[rng.permutation(len(pixels))[:_MATCHES]]
        corner = close_up.window[1].start, close_up.window[0].start
        points = picture.camera.lift(pixels + corner, depth[pixels[:, 1], pixels[:, 0]].astype(float))
        matches, anchors = close_up.match(self.matcher, self.name, pixels), self.shape.points[:ANCHORS]

        triples = rng.integers(len(matches), size=(_DRAWS, 3))
        cumulative = np.exp(2 * (matches - matches.max(1, keepdims=True))).cumsum(1)[triples]
        poses = fit_pose(
            anchors[(cumulative < rng.random((_DRAWS, 3, 1)) * cumulative[..., -1:]).sum(-1)], points[triples]
        )
        likelihoods = _likelihoods(
            anchors, transform(invert(poses), points[:_JURY]), matches[:_JURY], _GUESS_ERROR * self.shape.size
        )
        ranked = poses[np.argsort(-np.maximum(likelihoods, _WORST_LIKELIHOOD).mean(1))]

        axes, chosen = [2] if self.shape.round else [0, 1, 2], list[np.ndarray]()
        while len(chosen) < _GUESSES and len(ranked):
            chosen.append(ranked[0])
            ranked = ranked[lengths(ranked[:, :3, axes].swapaxes(1, 2) - ranked[0, :3, axes]).max(1) > _DISTINCT]
        return chosen

    def appearance(self, frame: Frame, metrics: FitMetrics, turns: int) -> AppearanceScore:
        """What the vision models say of a fit in a `frame`, from a close-up after some quarter `turns`."""
        samples, shown = (points[:_MATCHES] for points in metrics.explained)
        if not len(samples):
            return AppearanceScore()
        close_up = CloseUp.around(frame.color, frame.camera.project(metrics.body[0]), turns, self.segmenter)
        mask, (rows, columns, _) = close_up.mask(self.name), frame.camera.pixels_of(samples)
        pixels = np.c_[columns - close_up.window[1].start, rows - close_up.window[0].start]
        pixels = pixels.clip(0, np.array(mask.shape[::-1]) - 1)
        marked = float(mask[pixels[:, 1], pixels[:, 0]].mean())
        if self.matcher is None:
            return AppearanceScore(marked)
        matches = close_up.match(self.matcher, self.name, pixels)
        scale = _MATCH_ERROR + _MATCH_ERROR_SHARE * self.shape.size
        odds = _likelihoods(self.shape.points[:ANCHORS], shown, matches, scale) + np.log(ANCHORS)
        return AppearanceScore(marked, float(odds.clip(_WORST_ODDS).mean()) + self.shape.round)
