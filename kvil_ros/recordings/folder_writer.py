"""Writing the frame folder of docs/formats.md."""

from collections.abc import Iterable, Sequence
from pathlib import Path

import cv2
import numpy as np

from kvil_ros.geometry.rigid import quaternion_of
from kvil_ros.recordings.calibration_files import calibration_text
from kvil_ros.recordings.frame import Frame


def write_png(path: Path, pixels: np.ndarray) -> None:
    """(H, W) or RGB. Written by Python, since OpenCV does not say why a write failed."""
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(cv2.imencode(".png", pixels[..., ::-1] if pixels.ndim == 3 else pixels)[1].tobytes())


def millimetres(depth: np.ndarray) -> np.ndarray:
    """(H, W) metres as uint16, with 0 for what is too far to fit."""
    return np.where(depth < 65.5, np.rint(1000 * depth), 0).astype(np.uint16)


def write_frames(frames: Iterable[Frame], folder: Path) -> None:
    """Fill an empty folder. Poses are written if every frame has one."""
    times, poses = [], []
    for index, frame in enumerate(frames):
        if index == 0:
            (folder / "camera.yaml").write_text(calibration_text(frame.camera))
        name = f"{index:06d}.png"
        write_png(folder / "color" / name, frame.color)
        write_png(folder / "depth" / name, millimetres(frame.depth))
        for label, mask in frame.masks.items():
            write_png(folder / "masks" / label / name, mask.astype(np.uint8) * 255)
        times.append(frame.time)
        poses.append(frame.camera_to_world)
    write_times_and_poses(times, poses, folder)


def write_times_and_poses(times: Sequence[float], poses: Sequence[np.ndarray | None], folder: Path) -> None:
    """The (4, 4) poses, from the camera to the world, are written if every frame has one."""
    np.savetxt(folder / "times.txt", times, "%.6f")
    rows = [[time, *pose[:3, 3], *quaternion_of(pose)] for time, pose in zip(times, poses) if pose is not None]
    if len(rows) == len(times):
        np.savetxt(folder / "poses.txt", rows, "%.6f", header="time tx ty tz qx qy qz qw (camera to world)")
