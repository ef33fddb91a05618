"""Camera poses from the images of a hand-held sweep."""

from collections.abc import Iterable
from dataclasses import dataclass

import cv2
import numpy as np
import open3d as o3d

from kvil_ros.common.errors import KvilError
from kvil_ros.geometry.camera import Camera
from kvil_ros.geometry.fit import lengths
from kvil_ros.geometry.rigid import invert, nearest_rotation, rotation_vector_of
from kvil_ros.perception.depth import without_flying_pixels
from kvil_ros.perception.scanning.loops import with_loops_closed
from kvil_ros.recordings.frame import Frame

WIDTH = 320  # pixels
MAX_RANGE = 1.5  # metres
KEYFRAME_TURN, KEYFRAME_SHIFT = 0.15, 0.08  # radians, metres
_MIN_FITNESS = 0.1
_LEAST_KNOWN = 0.2  # of the pixels that are shrunk into one, which must have depth
_STEPS = (12, 6, 4)  # from the coarsest scale to the finest
_OUTLIER = 0.04  # metres between depths, beyond which a pixel is ignored,
_NOISE = 0.004  # and beyond which it counts less
_odometry = o3d.t.pipelines.odometry


@dataclass(frozen=True, eq=False)
class Keyframe:
    """Open3D's RGB-D image, its (P, 3) points, and the camera's (4, 4) pose by odometry."""

    image: o3d.t.geometry.RGBDImage
    cloud: np.ndarray
    pose: np.ndarray

    @staticmethod
    def of(image: o3d.t.geometry.RGBDImage, camera: Camera, pose: np.ndarray) -> "Keyframe":
        """A keyframe of an image at a (4, 4) `pose`, with those of its points that are within range."""
        depth = image.depth.as_tensor().numpy()[..., 0]
        return Keyframe(image, camera.cloud(depth, depth < MAX_RANGE), pose)


def _shrunk(frame: Frame) -> tuple[o3d.t.geometry.RGBDImage, Camera]:
    """A frame as Open3D's image, `WIDTH` pixels wide, and its intrinsics. Depth is averaged over known pixels only."""
    camera = frame.camera.resized(WIDTH, round(WIDTH * frame.camera.height / frame.camera.width))
    size = (camera.width, camera.height)
    color = cv2.resize(frame.color, size, interpolation=cv2.INTER_AREA)
    depth = without_flying_pixels(frame.depth)
    whole = cv2.resize((depth > 0).astype(np.float32), size, interpolation=cv2.INTER_AREA)
    depth = np.where(
        whole > _LEAST_KNOWN, cv2.resize(depth, size, interpolation=cv2.INTER_AREA) / np.maximum(whole, _LEAST_KNOWN), 0
    )
    images = (o3d.t.geometry.Image(o3d.core.Tensor(pixels)) for pixels in (color, depth.astype(np.float32)))
    return o3d.t.geometry.RGBDImage(*images), camera


def _match(
    image: o3d.t.geometry.RGBDImage, keyframe: o3d.t.geometry.RGBDImage, matrix: o3d.core.Tensor, guess: np.ndarray
) -> tuple[np.ndarray, float]:
    """RGB-D odometry: the (4, 4) pose of an `image`'s camera in a `keyframe`'s, and the share of the pixels that agree.

    `matrix` has the intrinsics, and `guess` is a first pose.
    """
    rounds = [_odometry.OdometryConvergenceCriteria(count) for count in _STEPS]
    loss = _odometry.OdometryLossParams(depth_outlier_trunc=_OUTLIER, depth_huber_delta=_NOISE)
    try:
        match = _odometry.rgbd_odometry_multi_scale(
            image, keyframe, matrix, o3d.core.Tensor(guess), 1.0, MAX_RANGE, rounds, _odometry.Method.Hybrid, loss
        )
    except RuntimeError:
        return guess, 0.0
    pose = match.transformation.numpy()
    pose[:3, :3] = nearest_rotation(pose[:3, :3])  # or the prediction compounds rounding errors
    return pose, float(match.fitness)


def camera_poses(frames: Iterable[Frame]) -> list[np.ndarray]:
    """(4, 4) poses in the first camera's frame. Frames are matched to keyframes, and those to each other."""
    keyframes: list[Keyframe] = []
    placed, pose, motion = [], np.eye(4), np.eye(4)
    for index, frame in enumerate(frames):
        image, camera = _shrunk(frame)
        keyframes = keyframes or [Keyframe.of(image, camera, pose)]
        key = keyframes[-1]
        from_key, fitness = _match(image, key.image, o3d.core.Tensor(camera.matrix), invert(key.pose) @ pose @ motion)
        if not fitness > _MIN_FITNESS:
            raise KvilError(f"odometry lost its way at frame {index}; move the camera more slowly, or supply poses")
        pose, motion = key.pose @ from_key, invert(pose) @ key.pose @ from_key
        placed.append((len(keyframes) - 1, from_key))
        if lengths(rotation_vector_of(from_key)) > KEYFRAME_TURN or lengths(from_key[:3, 3]) > KEYFRAME_SHIFT:
            keyframes.append(Keyframe.of(image, camera, pose))
    key_poses = with_loops_closed([key.cloud for key in keyframes], [key.pose for key in keyframes])
    return [key_poses[key] @ from_key for key, from_key in placed]
