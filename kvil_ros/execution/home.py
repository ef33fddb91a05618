"""The file that keeps the pose to which `kvil home` takes the tool. docs/formats.md describes it."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import yaml

from kvil_ros.common.errors import KvilError, concerning
from kvil_ros.common.files import write_bytes
from kvil_ros.common.settings import checked_values, fields_of, read_yaml, setting
from kvil_ros.geometry.rigid import pose_from_quaternion, quaternion_of


@dataclass(frozen=True)
class _Home:
    base_frame: str = setting("", "The frame of the pose.")
    tool_frame: str = setting("", "The link that has it.")
    position: tuple[float, ...] = setting((0.0,) * 3, "Metres.")
    orientation: tuple[float, ...] = setting((0.0,) * 4, "An xyzw quaternion.")


def save_home(path: Path, frames: tuple[str, str], pose: np.ndarray) -> None:
    """Keep the tool's (4, 4) pose. `frames` are the names of the base and of the tool."""
    values = (*frames, pose[:3, 3].round(5).tolist(), quaternion_of(pose).round(6).tolist())
    write_bytes(path, yaml.safe_dump(dict(zip(fields_of(_Home), values)), default_flow_style=None).encode())


def load_home(path: Path, frames: tuple[str, str]) -> np.ndarray:
    """The (4, 4) pose, unless it was set for other `frames`."""
    if not path.exists():
        raise KvilError("no home has been set: guide the arm there, and run `kvil home --set`")
    with concerning(path):
        values = checked_values(_Home, read_yaml(path))
        if missing := fields_of(_Home).keys() - values.keys():
            raise KvilError(f"{min(missing)} is missing")
        home = _Home(**values)
        if (home.base_frame, home.tool_frame) != frames:
            raise KvilError(f"it is for {home.tool_frame} in {home.base_frame}: run `kvil home --set` again")
        if abs(np.linalg.norm(home.orientation) - 1) > 0.01:
            raise KvilError("orientation must be a quaternion of unit length")
    return pose_from_quaternion(home.position, home.orientation)
