"""A pair of image messages to a frame, in bags and live."""

from collections.abc import Callable
from typing import Any

import numpy as np

from kvil_ros.errors import KvilError
from kvil_ros.geometry.tree import TransformTree
from kvil_ros.recordings.calibration import Calibration, from_camera_info
from kvil_ros.recordings.codecs import decode_color, decode_depth
from kvil_ros.recordings.frame import Frame
from kvil_ros.recordings.registration import register_depth, resample
from kvil_ros.recordings.topics import CameraTopics, named_rectified, named_registered
from kvil_ros.recordings.units import DepthUnit


class Assembler:
    """Decodes, undistorts and registers one camera's images. Its owner keeps `infos` and `tree` filled."""

    def __init__(self, topics: CameraTopics, tree: TransformTree, warn: Callable[[str], None]) -> None:
        self.topics = topics
        self.tree = tree
        self.infos: dict[str, Any] = {}  # CameraInfo messages by topic
        self._unit = DepthUnit(warn)

    def frame(self, time: float, color_message: Any, depth_message: Any) -> Frame:
        color, depth = decode_color(color_message), self._unit.metres(decode_depth(depth_message))
        lens = self._calibration(self.topics.color_info, self.topics.color, color)
        if lens is None:
            raise KvilError(f"no calibration: nothing on {self.topics.color_info}")
        depth_lens = self._calibration(self.topics.depth_info, self.topics.depth, depth)
        frames = color_message.header.frame_id, depth_message.header.frame_id
        depth_to_color = self._extrinsics(time, *frames, lens, depth_lens)
        depth = register_depth(depth, depth_lens or lens.for_image(depth), lens.camera, depth_to_color)
        return Frame(time, resample(color, lens, lens.camera, smooth=True), depth, lens.camera)

    def _calibration(self, info_topic: str, image_topic: str, image: np.ndarray) -> Calibration | None:
        info = self.infos.get(info_topic)
        return None if info is None else from_camera_info(info, named_rectified(image_topic)).for_image(image)

    def _extrinsics(
        self, time: float, color_frame: str, depth_frame: str, lens: Calibration, depth_lens: Calibration | None
    ) -> np.ndarray | None:
        """The transform from the depth camera to the colour camera, or None if they are in one place."""
        if color_frame.lstrip("/") == depth_frame.lstrip("/"):
            return None
        named, pose = named_registered(self.topics.depth), self.tree.lookup(color_frame, depth_frame, time)
        # Two real sensors never share their intrinsics to a hundredth of a pixel.
        size = lens.camera.width, lens.camera.height
        alike = depth_lens is not None and np.allclose(
            depth_lens.camera.resized(*size).matrix, lens.camera.matrix, atol=0.01
        )
        if depth_lens is not None and pose is not None and not (named and alike):
            return None if np.allclose(pose, np.eye(4), atol=1e-6) else pose
        if named or alike:
            return None
        unregistered = f"{self.topics.depth} is not registered to colour, and"
        if depth_lens is None:
            raise KvilError(f"no calibration: {unregistered} has no camera_info")
        raise KvilError(f"{unregistered} /tf_static has no transform from {depth_frame!r} to {color_frame!r}")
