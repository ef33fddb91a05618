"""Telling the kinds of recording apart."""

import re
from pathlib import Path

from kvil_ros.errors import KvilError, concerning
from kvil_ros.files import PathLike
from kvil_ros.recordings.bag import BagRecording
from kvil_ros.recordings.folder import COLOR_FOLDERS, FolderRecording, child
from kvil_ros.recordings.frame import Recording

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
        raise KvilError(f"damaged: part {missing[0]} of the split bag is missing")
    return [parts[number] for number in sorted(parts)]


def open_recording(path: PathLike, camera: str = "") -> Recording:
    """A bag or a frame folder as a sequence of frames. `camera` chooses among several, by namespace."""
    path = Path(path)
    with concerning(path):
        if path.name == "metadata.yaml":
            path = path.parent
        if path.is_dir() and child(path, *COLOR_FOLDERS, "depth"):
            return FolderRecording(path)
        return BagRecording(path, bag_files(path), camera)
