"""Telling the kinds of recording apart."""

import re
from pathlib import Path

from kvil_ros.errors import KvilError, concerning
from kvil_ros.files import PathLike
from kvil_ros.recordings.bag import BagRecording
from kvil_ros.recordings.folder import FolderRecording, is_frame_folder
from kvil_ros.recordings.frame import Recording
from kvil_ros.recordings.overrides import Overrides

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


def open_recording(
    path: PathLike, camera: str = "", *, depth_scale: float | None = None, intrinsics: PathLike | None = None
) -> Recording:
    """A bag or a frame folder as a sequence of frames.

    Args:
        camera: Chooses among several, by namespace.
        depth_scale: Metres per count, or counts per metre, in place of what the recording says.
        intrinsics: A calibration file or "fx,fy,cx,cy" for the colour camera, likewise.
    """
    path, overrides = Path(path), Overrides.of(depth_scale, intrinsics)
    with concerning(path):
        if path.name == "metadata.yaml":
            path = path.parent
        if is_frame_folder(path):
            return FolderRecording(path, overrides)
        return BagRecording(path, bag_files(path), camera, overrides)
