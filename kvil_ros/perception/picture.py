"""A frame as instances are compared with it: believable depth, and colours in which distances mean something."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import cv2
import numpy as np

from kvil_ros.common.compiling import compiled
from kvil_ros.geometry.camera import Camera
from kvil_ros.perception.depth import without_flying_pixels, without_pinholes
from kvil_ros.recordings.frame import Frame

# What one surface's colour varies by as it turns in the light: shares of R + G + B, and that sum's logarithm.
_HUE_SPREAD, _BRIGHTNESS_SPREAD = 0.026, 0.33
_VIVID = 4.0  # spreads from grey beyond which differences count less, since a sheen pales vivid colours most
_DARK = 12  # levels added to each channel, so that the noise of dark pixels is not taken for a hue
CHANGE = 2.0  # depth tolerances by which a pixel must differ for something to have moved
CAMERA_MOVED = 0.6  # the `changed_share` that things alone do not reach
SAME_COLOR = 2.2  # the distance between colour features up to which they may be one surface's

Distance = TypeVar("Distance", float, np.ndarray)
Window = tuple[slice, slice]  # rows and columns
Pixels = tuple[np.ndarray, np.ndarray, tuple[float, float, float, float]]  # depth, colour features, and fx, fy, cx, cy


_TOTALS = np.arange(3 * (255 + _DARK) + 1).clip(1)
_BRIGHTNESS = (np.log(_TOTALS) / _BRIGHTNESS_SPREAD).astype(np.float32)
_PER_HUE = (1 / (_HUE_SPREAD * _TOTALS)).astype(np.float32)
_DEPTH_ERROR = 0.004  # metres at no distance,
_DEPTH_ERROR_GROWTH = 0.004  # and so much more with the square of the metres


@compiled
def _color_features(colors: np.ndarray, color_features: np.ndarray) -> None:
    """Write the features of (N, 3) RGB `colors` into an (N, 3) array: two opponent hues, and the log of the brightness.

    It works in single precision and from tables, since every pixel of every frame passes here.
    """
    one, vivid = np.float32(1), np.float32(_VIVID**-2)
    for n in range(len(colors)):
        red, green, blue = np.int32(colors[n, 0]), np.int32(colors[n, 1]), np.int32(colors[n, 2])
        total = red + green + blue + 3 * _DARK
        warmth = np.float32(red - blue) * np.float32(2**-0.5) * _PER_HUE[total]
        greenness = np.float32(2 * green - red - blue) * np.float32(6**-0.5) * _PER_HUE[total]
        damping = one / np.sqrt(np.sqrt(one + (warmth * warmth + greenness * greenness) * vivid))
        color_features[n, 0], color_features[n, 1], color_features[n, 2] = (
            damping * warmth,
            damping * greenness,
            _BRIGHTNESS[total],
        )


def color_features_of(colors: np.ndarray) -> np.ndarray:
    """(..., 3) RGB from 0 to 255, to (..., 3) float32 colour features: two of hue, and brightness.

    One surface's colour features differ by about 1 between views, as shading changes its brightness and hardly its hue.
    """
    color_features = np.empty(colors.shape, np.float32)
    _color_features(np.require(colors, np.uint8, ("C", "W")).reshape(-1, 3), color_features.reshape(-1, 3))
    return color_features


def depth_tolerance(distance: Distance) -> Distance:
    """Metres by which a consumer camera's depth may miss a surface: 6 mm at 0.7 m, and 10 mm at 1.2 m."""
    return _DEPTH_ERROR + _DEPTH_ERROR_GROWTH * distance**2


def changed_share(before: np.ndarray, after: np.ndarray) -> float:
    """The share of the pixels whose depth differs clearly, of those that two depth images of one shape both have."""
    both = (before > 0) & (after > 0)
    return float(np.sum(both & (np.abs(after - before) > CHANGE * depth_tolerance(before))) / max(both.sum(), 1))


def _cropped(camera: Camera, window: Window, image: np.ndarray) -> Camera:
    """The intrinsics of an `image` that is a `window` of what the `camera` takes."""
    height, width = image.shape
    return replace(camera, width=width, height=height, cx=camera.cx - window[1].start, cy=camera.cy - window[0].start)


@dataclass(frozen=True, eq=False)
class Picture:
    """`color` is (H, W, 3) RGB, with its `color_features`. `depth` is (H, W) metres, and 0 where unknown."""

    color: np.ndarray
    color_features: np.ndarray
    depth: np.ndarray
    camera: Camera

    @staticmethod
    def of(frame: Frame, window: Window = (slice(0, None), slice(0, None))) -> "Picture":
        """Of a frame, or of a window of it."""
        color, depth = (
            cv2.blur(frame.color[window], (3, 3)),
            without_flying_pixels(without_pinholes(frame.depth[window])),
        )
        return Picture(
            color, color_features_of(color), depth.astype(np.float32, copy=False), _cropped(frame.camera, window, depth)
        )

    @cached_property
    def points(self) -> np.ndarray:
        """(H, W, 3) metres in the camera's frame; zero where depth is unknown."""
        rows, columns = np.indices(self.depth.shape, np.float32)
        return self.camera.lift(np.dstack([columns, rows]), self.depth)

    def cropped(self, window: Window) -> "Picture":
        """A copy of a window, with a camera to match."""
        color, color_features, depth = (image[window].copy() for image in (self.color, self.color_features, self.depth))
        return Picture(color, color_features, depth, _cropped(self.camera, window, depth))


def pixels_of(picture: Picture) -> Pixels:
    """A picture as compiled functions take it."""
    camera = picture.camera
    return (
        picture.depth,
        picture.color_features,
        (float(camera.fx), float(camera.fy), float(camera.cx), float(camera.cy)),
    )


def window_around(mask: np.ndarray, margin: int) -> Window:
    """The box round the pixels of an (H, W) mask that is not empty, with `margin` more on each side."""
    rows, columns = np.flatnonzero(mask.any(1)), np.flatnonzero(mask.any(0))
    return (
        slice(max(int(rows[0]) - margin, 0), int(rows[-1]) + margin + 1),
        slice(max(int(columns[0]) - margin, 0), int(columns[-1]) + margin + 1),
    )
