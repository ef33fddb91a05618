"""A camera's pose in the YAML format of easy_handeye2 at b42cae6, which `kvil calibrate` writes too."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from kvil_ros.common.errors import KvilError, concerning, unknown
from kvil_ros.common.files import write_bytes
from kvil_ros.common.settings import read_yaml
from kvil_ros.geometry.rigid import pose_from_quaternion, quaternion_of
from kvil_ros.geometry.tree import TransformTree

_ON_WRIST, _FIXED = "eye_in_hand", "eye_on_base"
_FRAMES = ("robot_base_frame", "robot_effector_frame", "tracking_base_frame")
_AXES = {"translation": "xyz", "rotation": "xyzw"}


@dataclass(frozen=True, eq=False)
class Calibration:
    """The (4, 4) `pose` of the frame `camera` in its `parent`."""

    on_wrist: bool
    base: str
    tool: str
    camera: str
    pose: np.ndarray

    @property
    def parent(self) -> str:
        """The frame to which the camera is fixed."""
        return self.tool if self.on_wrist else self.base

    def lookup(self, tree: TransformTree, target: str, optical: str, time: float) -> np.ndarray | None:
        """The (4, 4) pose of the camera's `optical` frame in the frame `target` at a `time`, or None if it is unknown.

        The camera's mount is taken from this calibration, whatever the tree says about it.
        """
        above, below = tree.lookup(target, self.parent, time), tree.lookup(self.camera, optical, time, rigid=True)
        return None if above is None or below is None else above @ self.pose @ below


def save_calibration(calibration: Calibration, path: Path, comment: str) -> None:
    """Write the file, atomically. The `comment` is one line, for people."""
    kind, names = (
        _ON_WRIST if calibration.on_wrist else _FIXED,
        (calibration.base, calibration.tool, calibration.camera),
    )
    numbers = calibration.pose[:3, 3].tolist(), quaternion_of(calibration.pose).tolist()
    content = {
        "parameters": {"name": path.stem, "calibration_type": kind, **dict(zip(_FRAMES, names))},
        "transform": {part: dict(zip(axes, own)) for (part, axes), own in zip(_AXES.items(), numbers)},
    }
    write_bytes(path, f"# {comment}\n{yaml.safe_dump(content, sort_keys=False)}".encode())


def _entry(content: object, kinds: tuple[type, ...], *keys: str) -> Any:
    """The value under nested `keys` of a YAML document. Refuses one that is missing, or of none of those `kinds`."""
    for key in keys:
        content = content.get(key) if isinstance(content, dict) else None
    if type(content) not in kinds or content == "":
        raise KvilError(f"it is no hand-eye calibration: {'.'.join(keys)} is missing, or of the wrong type")
    return content


def load_calibration(path: Path) -> Calibration:
    """Raises a `KvilError` that names the file and what is wrong with it."""
    content = read_yaml(path)
    with concerning(path):
        if (kind := _entry(content, (str,), "parameters", "calibration_type")) not in (_ON_WRIST, _FIXED):
            raise unknown("calibration_type", kind, (_ON_WRIST, _FIXED))
        base, tool, camera = (_entry(content, (str,), "parameters", key).lstrip("/") for key in _FRAMES)
        shift, turn = (
            np.array([_entry(content, (int, float), "transform", part, axis) for axis in axes], float)
            for part, axes in _AXES.items()
        )
        if not (np.isfinite(shift).all() and abs(np.linalg.norm(turn) - 1) < 0.01):
            raise KvilError("its transform needs finite numbers, and a quaternion of unit length")
    return Calibration(kind == _ON_WRIST, base, tool, camera, pose_from_quaternion(shift, turn))
