"""The .r3d files of the app Record3D, packed or not: `metadata`, and `rgbd/N.jpg`, `.depth` and `.conf`."""

import json
import re
import zipfile
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from kvil_ros.common.archive import parsing
from kvil_ros.common.errors import KvilError, concerning
from kvil_ros.common.files import read_bytes
from kvil_ros.common.limits import MAX_FRAMES, MAX_TEXT_BYTES
from kvil_ros.recordings.archives import read_member
from kvil_ros.recordings.calibration import Intrinsics
from kvil_ros.recordings.codecs import check_size, decode_file
from kvil_ros.recordings.overrides import Overrides
from kvil_ros.recordings.phone import PhoneFrame, PhoneRecording, pose_or_none
from kvil_ros.recordings.sequences import LazyImage

Reader = Callable[[str], bytes]  # a file's content, by its name in the recording

_COLOR_NAME = re.compile(r"rgbd/(\d{1,9})\.jpg")
_OPENGL_AXES = np.diag([1.0, -1.0, -1.0, 1.0])  # y up and z back, where the optical frame has y down and z forward
_SENSORS = (256, 640)  # pixels along the longer side of depth, from LiDAR and from the front camera


def is_record3d(names: Iterable[str]) -> bool:
    """By the names at the top of a folder, or all those of an archive."""
    return {"metadata", "rgbd"} <= {name.partition("/")[0] for name in names}


def _unpacked(read: Reader, name: str, dtype: str, shapes: list[tuple[int, int]]) -> np.ndarray:
    """An LZFSE-compressed image, which has one of some (H, W) `shapes`."""
    from imagecodecs import lzfse_decode  # which is slow to load

    room = max(height * width for height, width in shapes) * np.dtype(dtype).itemsize + 1
    with parsing("an LZFSE-compressed image"):
        pixels = np.frombuffer(lzfse_decode(read(name), out=room), dtype)
    for height, width in shapes:
        if pixels.size == height * width:
            return pixels.reshape(height, width)
    raise KvilError(f"damaged: it has {pixels.size} pixels, not {shapes[0][1]}x{shapes[0][0]}")


def _depth_shapes(metadata: dict[str, Any]) -> list[tuple[int, int]]:
    """Early versions of the app do not state the size of depth. It has the proportions of colour."""
    size = np.array([int(metadata["h"]), int(metadata["w"])])
    check_size(*size[::-1])
    if "dw" in metadata:
        check_size(int(metadata["dw"]), int(metadata["dh"]))
        return [(int(metadata["dh"]), int(metadata["dw"]))]
    return [tuple(np.rint(size * side / size.max()).astype(int).tolist()) for side in _SENSORS]


def _frames(names: set[str], read: Reader) -> list[PhoneFrame]:
    numbers = sorted(int(match[1]) for match in map(_COLOR_NAME.fullmatch, names) if match)
    numbers = [number for number in numbers if {f"rgbd/{number}.jpg", f"rgbd/{number}.depth"} <= names]
    if len(numbers) > MAX_FRAMES:
        raise KvilError(f"has {len(numbers)} frames; the limit is {MAX_FRAMES}")
    metadata = json.loads(read("metadata"))
    shapes, size = _depth_shapes(metadata), (int(metadata["w"]), int(metadata["h"]))
    intrinsics = Intrinsics.of(np.reshape(metadata["K"], (3, 3)).T, size)
    times, poses, pinholes = (metadata.get(key, []) for key in ("frameTimestamps", "poses", "perFrameIntrinsicCoeffs"))
    # The front camera has no confidence, and ARKit does not follow it: its poses are all alike.
    if all(pose == poses[0] for pose in poses) and not any(name.endswith(".conf") for name in names):
        poses = []

    def frame(number: int) -> PhoneFrame:
        color, depth, confidence = (f"rgbd/{number}.{suffix}" for suffix in ("jpg", "depth", "conf"))
        own, pose = intrinsics, None
        if number < len(pinholes):
            own = Intrinsics.of_pinhole(pinholes[number], size)
        if number < len(poses):
            row = np.array(poses[number], float).reshape(7)
            pose = pose_or_none(row[4:], row[:4])
        return PhoneFrame(
            float(times[number]) if numbers[-1] < len(times) else number / float(metadata["fps"]),
            LazyImage(color, lambda: decode_file(read(color))),
            LazyImage(depth, partial(_unpacked, read, depth, "<f4", shapes)),
            LazyImage(confidence, partial(_unpacked, read, confidence, "u1", shapes)) if confidence in names else None,
            own,
            None if pose is None else pose @ _OPENGL_AXES,
        )

    return [frame(number) for number in numbers]


def open_record3d(path: Path, source: zipfile.ZipFile | Path, overrides: Overrides) -> PhoneRecording:
    """`source` is the open archive at `path`, or the folder that it was unpacked into."""

    def read(name: str) -> bytes:
        if isinstance(source, Path):
            return read_bytes(source / name, MAX_TEXT_BYTES)
        return read_member(source, name, MAX_TEXT_BYTES)

    names = (
        [f"rgbd/{file.name}" for file in (source / "rgbd").iterdir()] if isinstance(source, Path) else source.namelist()
    )
    with concerning("metadata"), parsing("as Record3D writes it"):
        frames = _frames(set(names), read)
    return PhoneRecording(path, "Record3D", frames, overrides)
