"""The learner's own view of the camera, so that a demonstration's frames are kept however slow perception is."""

import time
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from rclpy.node import Node

from kvil_ros.common.errors import KvilError, concerning
from kvil_ros.documents.tracks import load_tracks, save_tracks
from kvil_ros.perception.photographing import with_photo
from kvil_ros.recordings.opening import open_recording
from kvil_ros.recordings.take import FrameTake
from kvil_ros.ros.plumbing.camera import LiveCamera, Transforms
from kvil_ros.ros.plumbing.finding import CameraFinder
from kvil_ros.ros.plumbing.parameters import LearnerParameters

_QUEUE = 15  # images, for while the disk is slow
_CONNECTING_TIME = 2.0  # seconds


class Filming:
    """Images are decoded only while a take is open."""

    def __init__(self, node: Node, parameters: LearnerParameters, max_frames: int) -> None:
        topics = parameters.camera, parameters.color_topic, parameters.depth_topic
        self._transforms, self._base, self._max_frames = Transforms(node), parameters.base_frame, max_frames
        self._camera = LiveCamera(node, CameraFinder(node, *topics), self._transforms, _QUEUE)
        self._take: FrameTake | None = None
        self._write_error = ""

    def __len__(self) -> int:
        return len(self._take or ())

    @property
    def problem(self) -> str:
        """Why frames may be missing, or ""."""
        return self._write_error or self._camera.problem

    def start(self, beside: Path) -> None:
        """Begin a take. What has queued up until now is not part of it."""
        deadline = time.monotonic() + _CONNECTING_TIME
        while self._camera.connecting() and time.monotonic() < deadline:
            time.sleep(0.02)
        self._camera.skip()
        self._take, self._write_error = FrameTake(beside), ""

    def update(self) -> None:
        """Write the frames that have arrived, or look for the camera."""
        if self._take is None:
            self._camera.connecting()
            return
        for frame, header in self._camera.arrived():
            if len(self._take) < self._max_frames and not self._write_error:
                pose = self._transforms.tree.lookup(self._base, header.frame_id, frame.time)
                try:
                    self._take.add(replace(frame, camera_to_world=pose))
                except OSError as error:
                    self._write_error = f"cannot write the frames: {error.strerror or error}"

    def keep(self, path: Path) -> None:
        """End the take as the frame folder `path`. If that is refused, the take stays open."""
        assert self._take is not None
        if self._write_error or not len(self._take):
            raise KvilError(self.problem or "no images arrived")
        with concerning(path):
            self._take.keep(path)
        self._take = None

    @staticmethod
    def photograph(tracks_file: Path, frames: Path) -> None:
        """Give a tracks file a photograph from its frame folder. The tracks are as good without, if that fails."""
        with suppress(KvilError):
            save_tracks(with_photo(load_tracks(tracks_file), open_recording(frames)), tracks_file)

    def discard(self) -> None:
        """End the take, if there is one, and keep nothing."""
        if self._take is not None:
            self._take.discard()
        self._take = None
