"""The folders of the app Stray Scanner: `rgb.mp4`, `depth/`, `confidence/`, `camera_matrix.csv` and `odometry.csv`."""

import csv
from pathlib import Path

import numpy as np

from kvil_ros.common.archive import parsing
from kvil_ros.common.errors import KvilError, concerning
from kvil_ros.common.files import read_text
from kvil_ros.recordings.calibration import Intrinsics
from kvil_ros.recordings.calibration_files import read_calibration_file
from kvil_ros.recordings.listing import child
from kvil_ros.recordings.overrides import Overrides
from kvil_ros.recordings.phone import PhoneFrame, PhoneRecording, pose_or_none
from kvil_ros.recordings.sequences import COLOR_FOLDERS, Images, depth_images, image_files, video_frames

_POSE, _PINHOLE = ("x", "y", "z", "qx", "qy", "qz", "qw"), ("fx", "fy", "cx", "cy")


def is_stray_scanner(folder: Path) -> bool:
    """By its two tables."""
    return (folder / "odometry.csv").is_file() and (folder / "camera_matrix.csv").is_file()


def _odometry(file: Path) -> dict[float, dict[str, float]]:
    """The rows by frame number. Later versions of the app add the intrinsics, and columns that may be empty."""
    wanted, rows = ("timestamp", "frame", *_POSE), {}
    with concerning(file.name), parsing(f"a table with the columns {', '.join(wanted)}"):
        for row in csv.DictReader(read_text(file).splitlines(), skipinitialspace=True):
            if None not in [row[column] for column in wanted]:  # the last line may be cut off
                columns = (*wanted, *(_PINHOLE if all(map(row.get, _PINHOLE)) else ()))
                rows[float(row["frame"])] = {column: float(row[column]) for column in columns}
    return rows


def _color(folder: Path) -> Images:
    if (video := child(folder, "rgb.mp4")) is not None:
        # The app stamps its first frame before the video's start, so players leave it out, but it has depth.
        return video_frames(video, ignore_editlist="1")
    if not (images := image_files(folder, COLOR_FOLDERS)):
        raise KvilError("no colour images: expected rgb.mp4, or rgb/000000.png and so on")
    # FFmpeg counts the images that it writes from 1.
    return {number - 1: image for number, image in images.items()} if min(images) == 1 else images


def open_stray_scanner(path: Path, folder: Path, overrides: Overrides) -> PhoneRecording:
    """`folder` is `path`, or where that was unpacked. The poses have the optical frame's axes already."""
    rows, color, depth = _odometry(folder / "odometry.csv"), _color(folder), depth_images(folder)
    confidence = image_files(folder, ("confidence",))
    intrinsics = overrides.intrinsics or read_calibration_file(folder / "camera_matrix.csv").intrinsics
    frames = []
    for number in sorted(rows.keys() & color.keys() & depth.keys()):
        row = rows[number]
        own = Intrinsics.of_pinhole([row[column] for column in _PINHOLE]) if "fx" in row else intrinsics
        values = np.array([row[column] for column in _POSE])
        pose = pose_or_none(values[:3], values[3:])
        frames.append(PhoneFrame(row["timestamp"], color[number], depth[number], confidence.get(number), own, pose))
    recording = PhoneRecording(path, "Stray Scanner", frames, overrides)
    if len(frames) < max(len(color), len(depth)) - 1:
        recording.warn(f"only {len(frames)} of {len(color)} colour and {len(depth)} depth images have a partner")
    return recording
