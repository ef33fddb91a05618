"""What one frame shows of one object: sampled points, their matches and the outline."""

from dataclasses import dataclass

import cv2
import numpy as np
from scipy.spatial import KDTree

from kvil_ros.geometry.camera import Camera
from kvil_ros.perception.depth import foreground, without_flying_pixels
from kvil_ros.perception.interfaces import Matcher
from kvil_ros.recordings.frame import Frame

MIN_PIXELS = 60
SURFACE_SAMPLES, OUTLINE_SAMPLES, MATCHED_SAMPLES = 300, 200, 150


@dataclass(frozen=True, eq=False)
class Sighting:
    """In the camera's frame.

    Attributes:
        points: (N, 3). The first M are spread over the surface; the last lie on the outline, to weigh thin parts.
        matches: (M, anchors) log-probabilities.
        outline: The pixels (column, row) at the edge of what was seen.
        depth: The whole image's.
    """

    points: np.ndarray
    matches: np.ndarray
    outline: KDTree
    depth: np.ndarray
    camera: Camera


def sight(
    frame: Frame, window: tuple[slice, slice], crop: np.ndarray, mask: np.ndarray, name: str, matcher: Matcher
) -> Sighting | None:
    """`crop` is the colour image's `window`, and `mask` the object in it."""
    depth = without_flying_pixels(frame.depth[window])
    seen = foreground(depth, mask)
    if seen.sum() < MIN_PIXELS:
        return None
    solid = cv2.morphologyEx(seen.astype(np.uint8), cv2.MORPH_CLOSE, np.ones((3, 3), np.uint8))
    edge = np.argwhere(seen & (cv2.erode(solid, np.ones((5, 5), np.uint8)) == 0))[:, ::-1]
    surface = np.argwhere(seen)[:, ::-1]
    edge = edge if len(edge) else surface
    rng = np.random.default_rng(len(surface))
    pixels = np.vstack(
        [
            rng.choice(among, min(count, len(among)), replace=False)
            for among, count in ((surface, SURFACE_SAMPLES), (edge, OUTLINE_SAMPLES))
        ]
    )
    corner = np.array([window[1].start, window[0].start])
    points = frame.camera.lift(*(pixels + corner).T, depth[pixels[:, 1], pixels[:, 0]].astype(float))
    matches = matcher.match(crop, name, pixels[: min(MATCHED_SAMPLES, len(surface))])
    return Sighting(
        points, matches.astype(np.float32), KDTree(edge + corner, balanced_tree=False), frame.depth, frame.camera
    )
