"""A pair of image messages to a frame, in bags and live."""

from functools import cache
from typing import Any

import numpy as np

from kvil_ros.common.errors import KvilError, concerning
from kvil_ros.documents.plausibility import DepthUnit, Warn, baseline_in_metres
from kvil_ros.geometry.tree import TransformTree
from kvil_ros.recordings.calibration import Calibration, from_camera_info, info_problem
from kvil_ros.recordings.codecs import decode_color, decode_depth
from kvil_ros.recordings.frame import Frame
from kvil_ros.recordings.overrides import Overrides
from kvil_ros.recordings.registration import register_depth, resample
from kvil_ros.recordings.topics import CameraTopics, named_rectified, named_registered


class Assembler:
    """Decodes, undistorts and registers one camera's images. Its owner keeps `infos` and `tree` filled."""

    def __init__(
        self,
        topics: CameraTopics,
        tree: TransformTree,
        warn: Warn,
        overrides: Overrides = Overrides(),  # noqa: B008 (it is frozen)
        depth_unit: float | None = None,
    ) -> None:
        self.topics = topics
        self.tree = tree
        self.infos: dict[str, Any] = {}  # CameraInfo messages by topic
        self._warn, self._intrinsics = cache(warn), overrides.intrinsics  # each warning once
        self._unit = DepthUnit(warn, depth_unit, overrides.depth_unit)

    def frame(self, time: float, color_message: Any, depth_message: Any) -> Frame:
        """The undistorted and registered frame of two image messages."""
        topics = self.topics
        with concerning(topics.color):
            color = decode_color(color_message)
        with concerning(topics.depth):
            depth = self._unit.metres(decode_depth(depth_message))
        frames = color_message.header.frame_id.lstrip("/"), depth_message.header.frame_id.lstrip("/")
        lens, depth_lens = self._lenses(color, depth, frames[0] == frames[1] or named_registered(topics.depth))
        depth_to_color = self._extrinsics(time, *frames, lens, depth_lens)
        with concerning(topics.depth):
            depth = register_depth(depth, depth_lens or lens.for_image(depth), lens.camera, depth_to_color)
        return Frame(time, resample(color, lens, lens.camera, smooth=True), depth, lens.camera)

    def _lenses(self, color: np.ndarray, depth: np.ndarray, registered: bool) -> tuple[Calibration, Calibration | None]:
        """Of colour and of depth. Where both come through one lens, the calibration of either serves the other."""
        topics = self.topics
        usable = [
            t for t in (topics.color_info, topics.depth_info) if t in self.infos and not info_problem(self.infos[t])
        ]
        if self._intrinsics is not None:
            lens = self._intrinsics.for_image(color, self._warn)
        elif registered and usable == [topics.depth_info]:
            lens = self._calibration(topics.depth_info, topics.color, color)
        elif topics.color_info in self.infos:
            lens = self._calibration(topics.color_info, topics.color, color)
        else:
            raise KvilError(f"no calibration: nothing on {topics.color_info}")
        if registered and (self._intrinsics is not None or topics.depth_info not in usable):
            return lens, None
        return lens, self._calibration(
            topics.depth_info, topics.depth, depth
        ) if topics.depth_info in self.infos else None

    def _calibration(self, info_topic: str, image_topic: str, image: np.ndarray) -> Calibration:
        with concerning(info_topic):
            intrinsics = from_camera_info(self.infos[info_topic], named_rectified(image_topic))
            return intrinsics.for_image(image, lambda warning: self._warn(f"{info_topic}: {warning}"))

    def _extrinsics(
        self, time: float, color_frame: str, depth_frame: str, lens: Calibration, depth_lens: Calibration | None
    ) -> np.ndarray | None:
        """The transform from the depth camera to the colour camera, or None if they are in one place."""
        if color_frame == depth_frame:
            return None
        named, pose = named_registered(self.topics.depth), self.tree.lookup(color_frame, depth_frame, time, rigid=True)
        # Two real sensors never share their intrinsics to a hundredth of a pixel.
        size = lens.camera.width, lens.camera.height
        alike = depth_lens is not None and np.allclose(
            depth_lens.camera.resized(*size).matrix, lens.camera.matrix, atol=0.01
        )
        if depth_lens is not None and pose is not None and not (named and alike):
            return None if np.allclose(pose, np.eye(4), atol=1e-6) else baseline_in_metres(pose, self._warn)
        if named or alike:
            return None
        unregistered = f"{self.topics.depth} is not registered to colour, and"
        if depth_lens is None:
            raise KvilError(f"no calibration: {unregistered} has no camera_info")
        raise KvilError(f"{unregistered} TF has no transform from {depth_frame!r} to {color_frame!r}")
