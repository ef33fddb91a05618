"""Calibrations as people have them: ROS's YAML, a pasted CameraInfo, a matrix in text, and Open3D's or BOP's JSON."""

import json
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from kvil_ros.common.errors import KvilError, concerning, unknown
from kvil_ros.common.files import read_text
from kvil_ros.common.settings import parse_yaml
from kvil_ros.geometry.camera import Camera
from kvil_ros.geometry.rigid import invert, pose_from
from kvil_ros.recordings.calibration import Intrinsics

_EXPORTED = "color"  # the camera_name in the files that `calibration_text` writes
_MATRIX = ("camera_matrix", "k", "cam_k", "intrinsic_matrix", "intrinsics", "intrinsic")
_DISTORTION = ("distortion_coefficients", "d", "dist_coeffs", "distortion", "coeffs")
_MODEL = ("distortion_model", "camera_model", "model")
_NAMED = re.compile(r"(cam|calib|intrins|scene_camera|k\.).*|.*intrinsic.*", re.IGNORECASE)
_NOT_COLOR = re.compile(r"depth|extrins|pose|traj|_ir\b", re.IGNORECASE)


@dataclass(frozen=True)
class CalibrationFile:
    """What a folder's calibration says.

    Attributes:
        depth_unit: Metres per count, if it says.
        by_frame: Further intrinsics by frame number, if they change.
        poses: (4, 4) from the camera to the world by frame number, in metres.
    """

    intrinsics: Intrinsics
    depth_unit: float | None = None
    by_frame: dict[float, Intrinsics] = field(default_factory=dict)
    poses: dict[float, np.ndarray] = field(default_factory=dict)


def calibration_files(folder: Path) -> list[Path]:
    """Those that may hold the colour camera's, the likeliest first."""
    files = [
        path
        for path in sorted(folder.iterdir())
        if path.suffix.lower() in (".yaml", ".yml", ".json", ".txt")
        and _NAMED.fullmatch(path.name)
        and not _NOT_COLOR.search(path.name)
    ]
    return sorted(
        files, key=lambda path: (path.name.lower() not in ("camera.yaml", "camera.yml"), "scene_" not in path.name)
    )


def _numbers(entry: object, key: str) -> np.ndarray:
    try:
        return np.array(entry.get("data") if isinstance(entry, dict) else entry, float).ravel()
    except (TypeError, ValueError):
        raise KvilError(f"{key} must be a list of numbers") from None


def _matrix(numbers: np.ndarray, what: str) -> np.ndarray:
    """(3, 3) from fx, fy, cx and cy, or from a 3x3, 3x4 or 4x4 matrix."""
    if len(numbers) == 4:
        fx, fy, cx, cy = numbers
        return np.array([[fx, 0, cx], [0, fy, cy], [0, 0, 1]])
    if len(numbers) not in (9, 12, 16):
        raise KvilError(f"{what} has {len(numbers)} numbers; expected a 3x3 matrix, or fx, fy, cx, cy")
    matrix = numbers.reshape(-1, 3 if len(numbers) == 9 else 4)[:3, :3]
    return matrix.T if matrix[2, :2].all() and not matrix[:2, 2].any() else matrix  # Open3D and MATLAB go by columns


def intrinsics_from_text(text: str) -> Intrinsics:
    """From a matrix, or from fx, fy, cx and cy, with any separators."""
    words = re.sub(r"#.*|[,;\[\]]", " ", text).split()
    return Intrinsics.of(_matrix(_numbers(words, "the camera matrix"), "the camera matrix"))


def _depth_unit(value: object) -> float | None:
    """BOP states millimetres per count, Open3D counts per metre, and RealSense's SDK metres per count."""
    if value is None:
        return None
    numbers = _numbers(value, "depth_scale")
    if len(numbers) != 1 or not numbers[0] > 0:
        raise KvilError("depth_scale must be one positive number")
    scale = float(numbers[0])
    return scale if scale < 0.01 else scale / 1000 if scale < 100 else 1 / scale


def _from_keys(content: Mapping[Any, Any]) -> CalibrationFile:
    given = {str(key).lower(): value for key, value in content.items()}

    def first(*keys: str, default: Any = None) -> Any:
        return next((given[key] for key in keys if given.get(key) is not None), default)

    # Further keys are welcome, but a slip of the pen must not drop the lens in silence.
    for wanted, aliases in (("camera_matrix", _MATRIX), ("distortion_coefficients", _DISTORTION)):
        if first(*aliases) is None and (slips := get_close_matches(wanted, given, 1, 0.85)):
            raise unknown("key", slips[0], [wanted])
    if first(*_MATRIX) is not None and not (isinstance(first(*_MATRIX), dict) and "fx" in first(*_MATRIX)):
        matrix = _matrix(_numbers(first(*_MATRIX), "the camera matrix"), "the camera matrix")
    elif isinstance(nested := first(*_MATRIX, "color", "rgb", "camera"), dict):
        return _from_keys({key: value for key, value in given.items() if value is not nested} | nested)
    elif "fx" in given:
        values = [first("fx"), first("fy"), first("cx", "ppx"), first("cy", "ppy")]
        matrix = _matrix(_numbers(values, "fx, fy, cx and cy"), "")
    else:
        raise KvilError("no calibration: it has neither camera_matrix, k, cam_K, intrinsic_matrix nor fx")
    projection = _numbers(first("projection_matrix", "p", default=[]), "the projection matrix")
    size = _numbers([first("image_width", "width", default=0), first("image_height", "height", default=0)], "the size")
    if not np.isfinite(size).all():
        raise KvilError("the image's size must be whole numbers")
    intrinsics = Intrinsics.of(
        matrix,
        (int(size[0]), int(size[-1])) if size.all() else None,
        str(first(*_MODEL, default="plumb_bob")),
        _numbers(first(*_DISTORTION, default=[]), "the distortion"),
        projection if len(projection) == 12 else None,
    )
    exported = given.get("camera_name") == _EXPORTED and len(projection) == 12  # and so was checked before
    return CalibrationFile(intrinsics.vouched_for() if exported else intrinsics, _depth_unit(given.get("depth_scale")))


def _from_bop(content: dict[str, dict[str, Any]]) -> CalibrationFile:
    """scene_camera.json has an entry per frame, and poses in millimetres from the world to the camera."""
    files, poses = {float(number): _from_keys(entry) for number, entry in content.items()}, {}
    for number, entry in content.items():
        turn, shift = (_numbers(entry.get(key, []), key) for key in ("cam_R_w2c", "cam_t_w2c"))
        if (len(turn), len(shift)) == (9, 3):
            poses[float(number)] = invert(pose_from(turn.reshape(3, 3), shift / 1000))
    first = files[min(files)]
    return CalibrationFile(first.intrinsics, first.depth_unit, {n: f.intrinsics for n, f in files.items()}, poses)


def read_calibration_file(path: Path) -> CalibrationFile:
    """By its content, whatever its name."""
    text = read_text(path)
    with concerning(path):
        if ":" not in re.sub("#.*", "", text):
            return CalibrationFile(intrinsics_from_text(text))
        try:
            content = json.loads(text)
        except (ValueError, RecursionError):
            # `ros2 topic echo` ends each message with ---.
            messages = re.split(r"^---\s*$", text.removeprefix("%YAML:1.0"), flags=re.MULTILINE)
            content = parse_yaml(next((message for message in messages if ":" in message), ""))
        if not isinstance(content, dict):
            raise KvilError("no calibration: expected keys such as camera_matrix")
        if content and all(str(key).isdecimal() and isinstance(entry, dict) for key, entry in content.items()):
            return _from_bop(content)
        return _from_keys(content)


def calibration_text(camera: Camera) -> str:
    """The ROS calibration file of an undistorted camera."""

    def entry(matrix: np.ndarray) -> dict[str, Any]:
        return {"rows": matrix.shape[0], "cols": matrix.shape[1], "data": matrix.ravel().tolist()}

    content = {
        "image_width": camera.width,
        "image_height": camera.height,
        "camera_name": _EXPORTED,
        "camera_matrix": entry(camera.matrix),
        "distortion_model": "plumb_bob",
        "distortion_coefficients": entry(np.zeros((1, 5))),
        "rectification_matrix": entry(np.eye(3)),
        "projection_matrix": entry(camera.matrix @ np.eye(3, 4)),
    }
    return yaml.safe_dump(content, sort_keys=False, default_flow_style=None)
