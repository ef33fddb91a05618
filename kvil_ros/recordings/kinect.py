"""The Matroska files of Azure Kinect's recorder: a track for each sensor, and the calibration as an attachment."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from kvil_ros.common.archive import parsing
from kvil_ros.common.errors import KvilError, concerning
from kvil_ros.documents.plausibility import DepthUnit, baseline_in_metres
from kvil_ros.geometry.rigid import pose_from
from kvil_ros.recordings.calibration import Calibration, Intrinsics
from kvil_ros.recordings.frame import Frame, Recording
from kvil_ros.recordings.overrides import Overrides
from kvil_ros.recordings.pairing import pair_times
from kvil_ros.recordings.registration import reduced, register_depth, resample
from kvil_ros.recordings.video import VideoTrack, open_video

# By the size of a depth image: the side of the sensor in its pixels, and the column and row at which it is cut out.
_DEPTH_MODES = {
    (320, 288): (512, 96, 90),
    (640, 576): (1024, 192, 180),
    (512, 512): (512, 0, 0),
    (1024, 1024): (1024, 0, 0),
}


def _lens(
    camera: dict[str, Any], size: tuple[int, int], sensor: tuple[float, float], corner: tuple[float, float]
) -> Calibration:
    """The calibration of an image of a `size`, which is cut out of a `sensor` at a `corner`, all in its pixels.

    The device states shares of the sensor's sides, from the corner of the first pixel.
    """
    cx, cy, fx, fy, k1, k2, k3, k4, k5, k6, _, _, p2, p1 = map(float, camera["Intrinsics"]["ModelParameters"][:14])
    pinhole = fx * sensor[0], fy * sensor[1], cx * sensor[0] - corner[0] - 0.5, cy * sensor[1] - corner[1] - 0.5
    intrinsics = Intrinsics.of_pinhole(pinhole, size, "rational_polynomial", (k1, k2, p1, p2, k3, k4, k5, k6))
    return intrinsics.calibration((), lambda _: None)


def _calibration(
    text: bytes, color: tuple[int, int], depth: tuple[int, int]
) -> tuple[Calibration, Calibration, np.ndarray]:
    """Of colour and of depth at those sizes, and the (4, 4) pose from the depth camera to the colour camera."""
    listed = json.loads(text.rstrip(b"\0"))["CalibrationInformation"]["Cameras"]
    cameras = {camera["Location"].removeprefix("CALIBRATION_CameraLocation"): camera for camera in listed}
    if depth not in _DEPTH_MODES:
        raise KvilError(f"the Azure Kinect has no depth mode of {depth[0]}x{depth[1]} pixels")
    side, column, row = _DEPTH_MODES[depth]
    photo = cameras["PV0"]
    height = color[0] * photo["SensorHeight"] / photo["SensorWidth"]  # wide formats are its middle rows
    depth_to_color = pose_from(np.reshape(photo["Rt"]["Rotation"], (3, 3)), photo["Rt"]["Translation"])
    if not np.allclose(depth_to_color[:3, :3] @ depth_to_color[:3, :3].T, np.eye(3), atol=0.01):
        raise KvilError("damaged: the pose between the cameras is no rigid transform")
    return (
        _lens(photo, color, (color[0], height), (0, (height - color[1]) / 2)),
        _lens(cameras["D0"], depth, (side, side), (column, row)),
        depth_to_color,
    )


class KinectRecording(Recording):
    """Depth is registered to colour. Either track may lack frames, so they are paired by time."""

    def __init__(self, path: Path, overrides: Overrides) -> None:
        super().__init__(path)
        container = open_video(path)
        streams = list(container.streams.video)
        titles = [stream.metadata.get("title") for stream in streams]
        if "DEPTH" not in titles:
            raise KvilError("no depth: it has no track named DEPTH; if depth lies beside the video, name their folder")
        if "COLOR" not in titles:
            raise KvilError("no colour images: it was recorded with the colour camera off")
        numbers = titles.index("COLOR"), titles.index("DEPTH")
        if getattr(streams[numbers[1]].codec_context, "pix_fmt", "") not in ("gray16be", "gray16le"):
            raise KvilError("its track DEPTH has no 16-bit depth: it may have been encoded again, as a picture")
        self._color, self._depth = (VideoTrack(open_video(path), number) for number in numbers)
        attached = {stream.name: stream.data for stream in container.streams.attachments}
        if "calibration.json" not in attached:
            raise KvilError(
                "no calibration: depth cannot be registered to colour without the attached calibration.json"
            )
        with concerning("calibration.json"), parsing("an Azure Kinect's calibration"):
            color, depth = ((streams[number].width, streams[number].height) for number in numbers)
            self._lens, self._depth_lens, depth_to_color = _calibration(attached["calibration.json"], color, depth)
            delay = 1e-9 * int(container.metadata.get("K4A_DEPTH_DELAY_NS", 0))
        self._depth_to_color = baseline_in_metres(depth_to_color, self.warn)
        self._pairs = pair_times(self._color.times, [time - delay for time in self._depth.times])
        if not self._pairs:
            raise KvilError("no depth image was taken at the same time as a colour image")
        self.times = [self._color.times[index] for index, _ in self._pairs]
        self._intrinsics, self._unit = overrides.intrinsics, DepthUnit(self.warn, None, overrides.depth_unit)
        self._probe()
        self.facts = {
            "recorder": "Azure Kinect",
            "colour": f"{len(self._color)} images",
            "depth": f"{len(self._depth)} images",
            "calibration": "--intrinsics" if overrides.intrinsics else "the device's own",
        }

    def _read(self, index: int) -> Frame:
        color_index, depth_index = self._pairs[index]
        color = self._color.read(color_index, "rgb24")
        color, lens = reduced(color, self._intrinsics.for_image(color, self.warn) if self._intrinsics else self._lens)
        depth = self._unit.metres(self._depth.read(depth_index, "gray16be"))
        depth = register_depth(depth, self._depth_lens, lens.camera, self._depth_to_color)
        return Frame(self.times[index], resample(color, lens, lens.camera, smooth=True), depth, lens.camera)
