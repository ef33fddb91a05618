"""Where a folder keeps its colour and its depth: in numbered images, in a video, or in one array of all frames."""

import math
import re
import weakref
import zipfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from kvil_ros.common.archive import array_header, parsing
from kvil_ros.common.errors import KvilError, concerning
from kvil_ros.common.limits import MAX_FRAMES
from kvil_ros.recordings import video
from kvil_ros.recordings.archives import open_zip
from kvil_ros.recordings.codecs import check_size
from kvil_ros.recordings.listing import COLOR_WORDS, DEPTH_WORDS, child, depth_member, numbered, read_image

COLOR_FOLDERS, DEPTH_FOLDERS = ("color", "colour", "rgb", "images", "image"), ("depth", "depths")
_PICKLES = (".pkl", ".pickle", ".p", ".pt", ".pth")
_NOT_THE_COLOR = re.compile(r"depth|mask|seg|conf|[._-](r|right)$", re.IGNORECASE)


class LazyImage(NamedTuple):
    """An image that is not read yet. `read` gives it as `decode_file` does. `time` is seconds, if a video has them."""

    name: str
    read: Callable[[], np.ndarray]
    time: float | None = None


Images = dict[float, LazyImage]  # by frame number, in order


def image_files(root: Path, folders: tuple[str, ...], words: str = "") -> Images:
    """The numbered images in the first of some `folders` of `root`, or else those in `root` that have the `words`."""
    folder, is_depth = child(root, *folders), words == DEPTH_WORDS
    if folder is not None and folder.is_dir():
        files = numbered(folder, "", is_depth)
    else:
        files = numbered(root, words, is_depth) if words else {}
    return {n: LazyImage(str(file.relative_to(root)), partial(read_image, file)) for n, file in files.items()}


def video_frames(path: Path, **options: str) -> Images:
    """Those of a video file. See `open_video` for the `options`."""
    with concerning(path.name):
        track = video.VideoTrack(video.open_video(path, **options))
    return {float(n): LazyImage(path.name, partial(track.read, n), time) for n, time in enumerate(track.times)}


def color_images(root: Path) -> Images:
    """From numbered images, or else from the folder's video."""
    if images := image_files(root, COLOR_FOLDERS, COLOR_WORDS):
        return images
    files = [file for file in sorted(root.iterdir()) if file.suffix.lower() in video.SUFFIXES and file.is_file()]
    files = [file for file in files if not file.name.startswith(".") and not _NOT_THE_COLOR.search(file.stem)]
    files = [file for file in files if re.fullmatch(COLOR_WORDS, file.stem, re.IGNORECASE)] or files
    if not files:
        raise KvilError("no colour images: expected color/000000.png and so on, or a video")
    if len(files) > 1:
        raise KvilError(f"has the videos {', '.join(file.name for file in files)}; name the one to use color.mp4")
    return video_frames(files[0])


class DepthArray:
    """An .npy or .npz file of shape (T, H, W), read one frame at a time."""

    def __init__(self, path: Path) -> None:
        with parsing("a NumPy array"):
            self._stream, size = self._open(path)
            weakref.finalize(self, self._stream.close)
            shape, by_columns, self._dtype = array_header(self._stream, size, "it")
        self._start = self._stream.tell()
        self.shape = shape[:1] + tuple(side for side in shape[1:] if side != 1)
        if self._dtype.kind not in "fiu" or by_columns or len(self.shape) not in (2, 3):
            raise KvilError(f"must be numbers of shape (T, H, W), row by row, not {self._dtype} of shape {shape}")
        check_size(*self.shape[:-3:-1])
        if self.shape[0] > MAX_FRAMES:
            raise KvilError(f"has {self.shape[0]} frames; the limit is {MAX_FRAMES}")

    @staticmethod
    def _open(path: Path) -> tuple[IO[bytes], int]:
        if not zipfile.is_zipfile(path) or path.suffix.lower() == ".npy":
            return path.open("rb"), path.stat().st_size
        archive = open_zip(path)
        member = archive.getinfo(depth_member(archive.namelist()))
        return archive.open(member), member.file_size

    def read(self, index: int) -> np.ndarray:
        """(H, W), as it is stored."""
        size = math.prod(self.shape[1:]) * self._dtype.itemsize
        with parsing("a NumPy array"):
            self._stream.seek(self._start + index * size)
            return np.frombuffer(self._stream.read(size), self._dtype).reshape(self.shape[1:])


def _depth_files(root: Path, suffixes: tuple[str, ...]) -> list[Path]:
    """Files with `depth` in their names, and those in a folder of that name."""
    folder = child(root, *DEPTH_FOLDERS)
    files = [file for file in sorted(root.iterdir()) if re.search(DEPTH_WORDS, file.stem, re.IGNORECASE)]
    files += sorted(folder.iterdir()) if folder is not None and folder.is_dir() else []
    return [file for file in files if file.suffix.lower() in suffixes and not file.name.startswith(".")]


def has_depth(root: Path) -> bool:
    """Whether a folder has anything that is meant as depth, even if that cannot be read."""
    return bool(_depth_files(root, (".npy", ".npz", *_PICKLES)) or numbered(root, DEPTH_WORDS))


def depth_images(root: Path) -> Images:
    """From numbered images or arrays, or else from one array of all frames."""
    images = image_files(root, DEPTH_FOLDERS, DEPTH_WORDS)
    if len(images) < 2 and len(arrays := _depth_files(root, (".npy", ".npz"))) == 1:
        with concerning(arrays[0].name):
            array = DepthArray(arrays[0])
        if len(array.shape) == 3:
            return {float(n): LazyImage(arrays[0].name, partial(array.read, n)) for n in range(array.shape[0])}
    if images:
        return images
    if pickles := _depth_files(root, _PICKLES):
        raise KvilError(
            f"{pickles[0].name} is pickled, and pickles are never loaded, since they can run code; "
            "if you trust them, load each in Python and write it back with numpy.save('000000.npy', depth)"
        )
    raise KvilError("no depth: expected depth/000000.png and so on, or depth.npy")
