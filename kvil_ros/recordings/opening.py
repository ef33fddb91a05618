"""Telling the kinds of recording apart."""

import re
import shutil
import tempfile
import weakref
from pathlib import Path

from kvil_ros.common.errors import KvilError, concerning
from kvil_ros.common.files import PathLike
from kvil_ros.recordings import video
from kvil_ros.recordings.archives import ZIP, open_zip, unpack
from kvil_ros.recordings.bag import BagRecording
from kvil_ros.recordings.folder import FolderRecording, is_frame_folder
from kvil_ros.recordings.frame import Recording
from kvil_ros.recordings.kinect import KinectRecording
from kvil_ros.recordings.overrides import Overrides
from kvil_ros.recordings.record3d import is_record3d, open_record3d
from kvil_ros.recordings.stray_scanner import is_stray_scanner, open_stray_scanner

_BAG_FILE = re.compile(r"([^.].*?)(?:_(\d+))?\.(?:mcap|db3|bag)(?:\.zstd|\.active)?", re.IGNORECASE)


def bag_files(path: Path) -> list[Path]:
    """The files of a bag in the order of recording. metadata.yaml is not needed for that, and often lost."""
    if not path.is_dir():
        return [path]
    matches = {file: match for file in path.iterdir() if (match := _BAG_FILE.fullmatch(file.name)) and file.is_file()}
    if len({match[1] for match in matches.values()}) > 1:
        raise KvilError(f"holds several bags; name one of {', '.join(sorted(file.name for file in matches))}")
    # Playing a compressed bag leaves unpacked copies beside it.
    parts = {int(matches[file][2] or 0): file for file in sorted(matches)}
    if not parts:
        raise KvilError("not a recording: it has neither bag files nor color/ and depth/ folders")
    if missing := sorted(set(range(min(parts), min(parts) + len(parts))) - set(parts)):
        raise KvilError(f"incomplete: part {missing[0]} of the split bag is missing")
    return [parts[number] for number in sorted(parts)]


def _open_folder(path: Path, folder: Path, camera: str, overrides: Overrides) -> Recording:
    """`folder` is `path`, or where that was unpacked."""
    if is_record3d(file.name for file in folder.iterdir()):
        return open_record3d(path, folder, overrides)
    if is_stray_scanner(folder):
        return open_stray_scanner(path, folder, overrides)
    if is_frame_folder(folder):
        return FolderRecording(path, folder, overrides)
    return BagRecording(path, bag_files(folder), camera, overrides)


def _open_archive(path: Path, camera: str, overrides: Overrides) -> Recording:
    archive = open_zip(path)
    if is_record3d(archive.namelist()):
        return open_record3d(path, archive, overrides)
    scratch = Path(tempfile.mkdtemp(prefix="kvil-"))
    try:
        with archive:
            recording = _open_folder(path, unpack(archive, scratch), camera, overrides)
    except BaseException:
        shutil.rmtree(scratch, ignore_errors=True)
        raise
    weakref.finalize(recording, shutil.rmtree, scratch, ignore_errors=True)
    return recording


def _open_file(path: Path, camera: str, overrides: Overrides) -> Recording:
    with path.open("rb") as file:
        start = file.read(4)
    if start == ZIP:
        return _open_archive(path, camera, overrides)
    if start == video.MATROSKA:
        return KinectRecording(path, overrides)
    if path.suffix.lower() in video.SUFFIXES:
        raise KvilError("not a recording: a video alone has no depth; if depth lies beside it, name their folder")
    return BagRecording(path, [path], camera, overrides)


def open_recording(
    path: PathLike,
    camera: str = "",
    *,
    depth_scale: float | None = None,
    intrinsics: PathLike | None = None,
    as_is: bool = False,
) -> Recording:
    """A bag, a frame folder or what a phone or a Kinect has recorded, as a sequence of frames.

    Args:
        camera: Chooses among several in a bag, by namespace.
        depth_scale: Metres per count, or counts per metre, in place of what the recording says.
        intrinsics: A calibration file or "fx,fy,cx,cy" for the colour camera, likewise.
        as_is: Track it without measuring and correcting its lag, registration, exposure and camera motion.
    """
    path, overrides = Path(path), Overrides.of(depth_scale, intrinsics)
    with concerning(path):
        if path.name == "metadata.yaml":
            path = path.parent
        if path.is_dir():
            recording = _open_folder(path, path, camera, overrides)
        else:
            recording = _open_file(path, camera, overrides)
    recording.as_is = as_is
    return recording
