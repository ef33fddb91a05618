"""Camera poses from the images of a hand-held sweep, by OpenCV's dense RGB-D odometry.

That minimises differences of brightness (Steinbrücker et al., 2011) and point-to-plane distances together.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import cv2
import numpy as np

from kvil_ros.common.errors import KvilError
from kvil_ros.geometry.camera import Camera
from kvil_ros.geometry.fit import lengths
from kvil_ros.geometry.rigid import invert, nearest_rotation, rotation_vector_of, transform
from kvil_ros.perception.depth import without_flying_pixels, without_pinholes
from kvil_ros.perception.scanning.loops import with_loops_closed
from kvil_ros.recordings.frame import Frame

WIDTH = 320  # pixels
MAX_RANGE = 1.5  # metres
KEYFRAME_TURN, KEYFRAME_SHIFT = 0.15, 0.08  # radians, metres
_MIN_FITNESS = 0.1
_LEAST_KNOWN = 0.2  # of the pixels that are shrunk into one, which must have depth
_STEPS = (4, 6, 12)  # from the finest scale to the coarsest
_OUTLIER = 0.04  # metres between depths, beyond which a pixel is ignored
_LEAST_GRADIENT = 10.0  # of brightness, for a pixel to count; OpenCV's default
_SHARE = 0.2  # of the pixels, whose depth is used


@dataclass(frozen=True, eq=False)
class _Image:
    """A frame, `WIDTH` pixels wide: (H, W) uint8 brightness, and float32 metres that are 0 where unknown or too far."""

    grey: np.ndarray
    depth: np.ndarray
    camera: Camera

    @staticmethod
    def of(frame: Frame) -> "_Image":
        """Shrink a frame. Depth is averaged over known pixels only."""
        camera = frame.camera.resized(WIDTH, round(WIDTH * frame.camera.height / frame.camera.width))
        size = (camera.width, camera.height)
        grey = cv2.resize(cv2.cvtColor(frame.color, cv2.COLOR_RGB2GRAY), size, interpolation=cv2.INTER_AREA)
        depth = without_flying_pixels(frame.depth)
        known = cv2.resize((depth > 0).astype(np.float32), size, interpolation=cv2.INTER_AREA)
        depth = cv2.resize(depth, size, interpolation=cv2.INTER_AREA) / np.maximum(known, _LEAST_KNOWN)
        depth = np.where((known > _LEAST_KNOWN) & (depth < MAX_RANGE), depth, np.float32(0))
        return _Image(grey, without_pinholes(depth), camera)  # each hole would grow from scale to scale

    def layers(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Brightness, depth and mask, as OpenCV takes them."""
        return self.grey, np.where(self.depth > 0, self.depth, np.float32("nan")), (self.depth > 0).view(np.uint8)


def _match(image: _Image, keyframe: _Image, guess: np.ndarray) -> tuple[np.ndarray, float]:
    """The (4, 4) pose of an `image`'s camera in a `keyframe`'s, from a `guess`, and the share of pixels that agree."""
    odometry = cv2.rgbd.RgbdICPOdometry_create(
        image.camera.matrix.astype(np.float32), 0.0, MAX_RANGE, _OUTLIER, _SHARE, _STEPS, [_LEAST_GRADIENT] * 3
    )
    solved, pose = odometry.compute(*image.layers(), *keyframe.layers(), initRt=guess)
    if not solved:
        return guess, 0.0
    pose[:3, :3] = nearest_rotation(pose[:3, :3])  # or the prediction compounds rounding errors
    points = transform(pose, image.camera.cloud(image.depth))
    rows, columns, inside = keyframe.camera.pixels_of(points)
    agree = inside & (np.abs(keyframe.depth[rows, columns] - points[:, 2]) < _OUTLIER)
    return pose, agree.sum() / image.depth.size


def camera_poses(frames: Iterable[Frame]) -> list[np.ndarray]:
    """(4, 4) poses in the first camera's frame. Frames are matched to keyframes, and those to each other."""
    keyframes: list[_Image] = []
    key_poses, placed, pose, motion = [np.eye(4)], [], np.eye(4), np.eye(4)
    for index, frame in enumerate(frames):
        image = _Image.of(frame)
        keyframes = keyframes or [image]
        from_key, fitness = _match(image, keyframes[-1], invert(key_poses[-1]) @ pose @ motion)
        if not fitness > _MIN_FITNESS:
            raise KvilError(f"odometry lost its way at frame {index}; move the camera more slowly, or supply poses")
        pose, motion = key_poses[-1] @ from_key, invert(pose) @ key_poses[-1] @ from_key
        placed.append((len(keyframes) - 1, from_key))
        if lengths(rotation_vector_of(from_key)) > KEYFRAME_TURN or lengths(from_key[:3, 3]) > KEYFRAME_SHIFT:
            keyframes.append(image)
            key_poses.append(pose)
    key_poses = with_loops_closed([key.camera.cloud(key.depth) for key in keyframes], key_poses)
    return [key_poses[key] @ from_key for key, from_key in placed]
