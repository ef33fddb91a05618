"""Live frames written to a frame folder as they come."""

import shutil
from pathlib import Path

import cv2
import numpy as np

from kvil_ros.common.files import scratch_beside
from kvil_ros.geometry.camera import Camera
from kvil_ros.recordings.calibration_files import calibration_text
from kvil_ros.recordings.folder_writer import millimetres, write_png, write_times_and_poses
from kvil_ros.recordings.frame import Frame

_JPEG = (cv2.IMWRITE_JPEG_QUALITY, 95)  # PNG would take longer than a camera's period


class _Run:
    """Frames of one camera whose times increase, in a hidden folder."""

    def __init__(self, beside: Path, camera: Camera) -> None:
        self.folder, self.camera = scratch_beside(beside), camera
        self.times: list[float] = []
        self.poses: list[np.ndarray | None] = []
        (self.folder / "color").mkdir(parents=True)
        (self.folder / "camera.yaml").write_text(calibration_text(camera))

    def add(self, frame: Frame) -> None:
        name = f"{len(self.times):06d}"
        (self.folder / "color" / f"{name}.jpg").write_bytes(cv2.imencode(".jpg", frame.color[..., ::-1], _JPEG)[1])
        write_png(self.folder / "depth" / f"{name}.png", millimetres(frame.depth))
        self.times.append(frame.time)
        self.poses.append(frame.camera_to_world)


class FrameTake:
    """One demonstration's frames. When time goes back or the camera changes, the longest run is kept.

    They are written beside the path `beside`, and `keep` or `discard` must follow.
    """

    def __init__(self, beside: Path) -> None:
        self._beside = beside
        self._runs: list[_Run] = []

    def __len__(self) -> int:
        return max((len(run.times) for run in self._runs), default=0)

    def add(self, frame: Frame) -> None:
        """Write a frame."""
        last = self._runs[-1] if self._runs else None
        if last is None or frame.camera != last.camera or frame.time < last.times[-1]:
            self._keep_only_longest()
            self._runs.append(_Run(self._beside, frame.camera))
        elif frame.time < last.times[-1] + 1e-5:  # the same image again; times.txt could not tell them apart
            return
        self._runs[-1].add(frame)

    def _keep_only_longest(self) -> None:
        self._runs.sort(key=lambda run: -len(run.times))
        while len(self._runs) > 1:
            shutil.rmtree(self._runs.pop().folder, ignore_errors=True)

    def keep(self, path: Path) -> None:
        """Make the frames, of which there must be some, the frame folder `path`."""
        self._keep_only_longest()
        (run,) = self._runs
        write_times_and_poses(run.times, run.poses, run.folder)
        run.folder.rename(path)
        self._runs = []

    def discard(self) -> None:
        """Remove all that was written."""
        while self._runs:
            shutil.rmtree(self._runs.pop().folder, ignore_errors=True)
