"""One demonstration as a fixed camera saw it: its pictures, the scene behind all that moves, and the table."""

from dataclasses import replace

import cv2
import numpy as np
from scipy.spatial import KDTree

from kvil_ros.errors import KvilError
from kvil_ros.geometry.fit import lengths, masked_median
from kvil_ros.perception.discovery.table import above_table
from kvil_ros.perception.picture import SAME_TONE, Picture, depth_tolerance
from kvil_ros.perception.planes import MAX_RANGE, Plane, large_planes
from kvil_ros.recordings.frame import Frame, Recording

_SAMPLES = 16  # pictures that are kept in memory, spread over the recording
_MIN_FRAMES = 5
_PERIOD = 0.09  # seconds; frames that follow more closely add little
_MAX_FOCAL, _MAX_WIDTH = 800, 1400  # pixels; finer images are shrunk, since their depth is no finer
_CHANGE = 2.0  # depth tolerances by which a pixel must differ for something to have moved
_MIN_UPWARD = 0.3  # of a table's normal, along the image's up; a camera that looks steeply down has less
_STANDING = 0.04  # metres above the table that a standing thing's lowest visible part may be
_MAX_CHANGED = 0.6  # the share of the pixels that can change while the camera stands still
_MOVER_POINTS = 500  # about so many are compared with each plane
_NEAREST_PERCENTILE = 25  # of those, by which a plane is beneath them


def _shrunk(frame: Frame) -> Frame:
    factor = max(frame.camera.fx / _MAX_FOCAL, frame.camera.width / _MAX_WIDTH)
    if factor <= 1:
        return frame
    size = round(frame.camera.width / factor), round(frame.camera.height / factor)
    color = cv2.resize(frame.color, size, interpolation=cv2.INTER_AREA)
    depth = cv2.resize(frame.depth, size, interpolation=cv2.INTER_NEAREST_EXACT)
    return replace(frame, color=color, depth=depth, camera=frame.camera.resized(*size))


def _background(pictures: list[Picture]) -> np.ndarray:
    """(H, W): the farthest depth that each pixel has shown, or infinity where that lies beyond the camera's range."""
    depths = np.stack([picture.depth for picture in pictures])
    farthest = depths.max(0)
    # Depth is also lost beside whatever passes in front. There, the colour stays the same.
    void, drops = farthest == 0, np.zeros(farthest.shape, int)
    tones = np.zeros_like(pictures[0].tones)
    for picture in pictures:
        np.copyto(tones, picture.tones, where=(picture.depth == farthest)[..., None])
    for picture in pictures:
        drops += (picture.depth == 0) & (lengths(picture.tones - tones) > SAME_TONE)
    void |= drops >= len(pictures) / 4
    behind = depths > farthest - _CHANGE * depth_tolerance(farthest)  # their mean, as the farthest alone is biased
    return np.where(void, np.float32(np.inf), (depths * behind).sum(0) / behind.sum(0, np.float32))


class Footage:
    """A recording, studied once for all that is sought in it.

    Attributes:
        samples: Some pictures by their frame's index, in order.
        indices: The frames that are worth following an object through. The samples are among them.
        table: The plane beneath the motion. `walls` are the other large ones.
    """

    def __init__(self, recording: Recording) -> None:
        if len(recording) < _MIN_FRAMES:
            raise KvilError(f"has {len(recording)} frames, which is too few to show a motion")
        self.recording = recording
        ticks = np.floor((np.array(recording.times) - recording.times[0]) / _PERIOD)
        sampled = np.linspace(0, len(recording) - 1, _SAMPLES).round().astype(int)
        self.indices: list[int] = np.union1d(np.unique(ticks, return_index=True)[1], sampled).tolist()
        self.samples = {index: Picture.of(self.frame(index)) for index in np.unique(sampled).tolist()}
        pictures = list(self.samples.values())
        self.camera = pictures[0].camera
        self._check_camera_is_fixed(pictures)
        background = _background(pictures)
        # The nearest around each pixel, or every flickering edge would pass for motion.
        self._behind = cv2.erode(background, np.ones((5, 5), np.uint8))
        self.table, *self.walls = self._planes(np.where(np.isfinite(background), background, 0))

    def frame(self, index: int) -> Frame:
        """Shrunk, if its pixels are finer than depth is."""
        return _shrunk(self.recording[index])

    def picture(self, index: int) -> Picture:
        """Of a frame, from memory if it is a sample."""
        return self.samples.get(index) or Picture.of(self.frame(index))

    def original_pixel(self, pixel: np.ndarray) -> list[int]:
        """A (column, row) of these pictures, in the recording's own images, which may be larger."""
        return np.rint(pixel * self.recording[0].camera.width / self.camera.width).astype(int).tolist()

    def _check_camera_is_fixed(self, pictures: list[Picture]) -> None:
        first, changed = pictures[0].depth[::4, ::4], []
        if not any(picture.depth.any() for picture in pictures):
            raise KvilError("no depth: every depth image is empty")
        for depth in (picture.depth[::4, ::4] for picture in pictures):
            both = (first > 0) & (depth > 0)
            differs = np.abs(depth - first) > _CHANGE * depth_tolerance(first)
            changed.append((both & differs).sum() / max(both.sum(), 1))
        if np.median(changed) > _MAX_CHANGED:
            raise KvilError("the camera moves; without scans, it must stand still during each demonstration")

    def _planes(self, background: np.ndarray) -> list[Plane]:
        """The table first."""
        planes = large_planes(background, self.camera)
        if not planes:
            raise KvilError("found no table: no large plane shows in the depth images")
        movers = np.vstack([self.camera.cloud(p.depth, self.moving(p), step=6) for p in self.samples.values()])
        if not len(movers):
            raise KvilError("nothing moves in it")

        def remoteness(plane: Plane) -> tuple[bool, float]:
            gaps = KDTree(plane.points).query(movers[:: 1 + len(movers) // _MOVER_POINTS])[0]
            return -plane.normal[1] < _MIN_UPWARD, float(np.percentile(gaps, _NEAREST_PERCENTILE))

        return sorted(planes, key=remoteness)

    def stands(self, points: np.ndarray) -> bool:
        """Whether a thing's (N, 3) points reach down to the table."""
        return bool(np.percentile(self.table.heights(points), 1) < _STANDING)

    def moving(self, picture: Picture) -> np.ndarray:
        """(H, W): the pixels that show something which at some time is not there."""
        depth = picture.depth
        return (depth > 0) & (depth < MAX_RANGE) & (depth + _CHANGE * depth_tolerance(depth) < self._behind)

    def raised(self, picture: Picture) -> np.ndarray:
        """(H, W): the pixels that show something above the table that is no wall."""
        raised = above_table(picture, self.table) & (picture.depth < MAX_RANGE)
        for wall in self.walls:
            raised &= np.abs(wall.heights(picture.points)) > _CHANGE * depth_tolerance(picture.depth)
        return raised

    def steady(self, picture: Picture) -> np.ndarray:
        """(H, W): the pixels whose depth is the same nearly all the time."""
        tolerance = depth_tolerance(picture.depth)
        changes = sum(
            (other.depth > 0) & (np.abs(other.depth - picture.depth) > tolerance) for other in self.samples.values()
        )
        return np.asarray(changes) <= len(self.samples) // 8

    def denoised(self, picture: Picture, mask: np.ndarray) -> Picture:
        """The picture with each depth in an (H, W) mask replaced by the median of the samples that agree with it."""
        depths = np.stack([other.depth[mask] for other in (picture, *self.samples.values())], -1)
        own, depth = depths[:, :1], picture.depth.copy()
        depth[mask] = masked_median(depths, np.abs(depths - own) < depth_tolerance(own))
        return replace(picture, depth=depth)
