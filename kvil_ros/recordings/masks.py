"""A frame folder's masks, in the forms that segmentation tools save."""

import io
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from PIL import Image

from kvil_ros.common.errors import KvilError, concerning
from kvil_ros.documents.plausibility import Warn
from kvil_ros.recordings.coco import CocoMasks, coco_file
from kvil_ros.recordings.listing import SUFFIXES, child, numbered, read_image

MASK_FOLDERS = ("masks", "mask_visib", "mask")
UNNAMED = "object"
_MOST_LABELS = 16  # an image with more levels has soft edges, or is a photograph cut out
_PURE = 0.002  # of the marked pixels, that a label needs
_BORDER = 0.8  # of the image's edge, that the background takes
_SAMPLES = 30  # images in which labels are sought
_INSTANCE = re.compile(r"(\d+)_(\d+)")  # BOP's frame and object


def _levels(path: Path) -> np.ndarray:
    """(H, W): one number per pixel, whatever channels the file has."""
    pixels = read_image(path)
    if path.suffix.lower() == ".png":
        with Image.open(io.BytesIO(path.read_bytes())) as image:
            if image.mode == "P":
                return np.asarray(image)
    if pixels.ndim == 2:
        return pixels
    if pixels.ndim != 3 or pixels.shape[2] > 4:
        raise KvilError(f"a mask must be one image, not an array of shape {pixels.shape}")
    if pixels.shape[2] == 4 and np.ptp(pixels[..., 3]):
        return pixels[..., 3]
    color = pixels[..., :3]
    if pixels.dtype == np.uint8 and np.ptp(color, axis=-1).any():
        packed = color.astype(np.int32) @ (1 << 8 * np.arange(color.shape[2]))
        if len(np.unique(packed[::2, ::2])) <= _MOST_LABELS:
            return packed
        if path.suffix.lower() not in (".jpg", ".jpeg"):
            return (packed > 0).astype(np.uint8)
    return color.max(-1)


def read_labels(path: Path) -> np.ndarray:
    """(H, W) integers, with 0 for the background."""
    levels = _levels(path)
    if levels.dtype.kind == "f" and (levels != levels.round()).any():  # probabilities, or logits
        return (levels > (0.5 if levels.min() >= 0 and levels.max() <= 1 else 0)).astype(int)
    levels = np.nan_to_num(levels).astype(int)
    values, counts = np.unique(levels, return_counts=True)
    lossy = path.suffix.lower() in (".jpg", ".jpeg")
    if lossy or len(values) > _MOST_LABELS:
        levels = (levels > max(values[-1] // 2, 16 * lossy)).astype(int)
    elif len(values) > 2 and values[-1] == 255 and (counts[1:-1] < 0.2 * counts[-1]).all() and values[-2] > 64:
        levels = 255 * (levels > 127)  # a few soft pixels at the edge
    edge, seen = np.unique(np.r_[levels[0], levels[-1], levels[:, 0], levels[:, -1]], return_counts=True)
    background = edge[seen.argmax()] if seen.max() > _BORDER * seen.sum() and len(values) > 1 else 0
    return np.where(levels == background, 0, np.where(levels == 0, background, levels))


class Masks:
    """`names` are the objects: those of the subfolders, or `object`, `object1` and so on."""

    def __init__(self, recording: Path, warn: Warn) -> None:
        self._recording = recording
        # Per object, its files by frame number, and its label in them or None for any.
        self._sources: dict[str, tuple[dict[float, Path], int | None]] = {}
        folder = child(recording, *MASK_FOLDERS)
        if folder is not None and folder.is_dir():
            named = {part.name: (numbered(part), None) for part in sorted(folder.iterdir()) if part.is_dir()}
            self._sources = dict(named or self._unnamed(folder))
            if not self.numbers and any(folder.iterdir()) and not coco_file(folder):
                warn(f"{folder.name}/ is ignored: it has no numbered images or .npy arrays, and no COCO file")

    @property
    def names(self) -> list[str]:
        """Of the objects that have masks."""
        return list(self._sources)

    @property
    def numbers(self) -> set[float]:
        """Of the frames for which any object has a mask."""
        return {number for files, _ in self._sources.values() for number in files}

    def _unnamed(self, folder: Path) -> Iterator[tuple[str, tuple[dict[float, Path], int | None]]]:
        instances: dict[int, dict[float, Path]] = {}
        for path in sorted(folder.iterdir()):
            if (match := _INSTANCE.fullmatch(path.stem)) and path.suffix.lower() in SUFFIXES:
                instances.setdefault(int(match[2]), {})[float(match[1])] = path
        sources: list[tuple[dict[float, Path], int | None]] = [(instances[key], None) for key in sorted(instances)]
        if not sources and (files := numbered(folder)):
            found = [self._labels_in(path) for path in list(files.values())[:: 1 + len(files) // _SAMPLES]]
            several = max(map(len, found)) > 1
            sources = [(files, label) for label in sorted(set().union(*found))] if several else [(files, None)]
        for number, source in enumerate(sources, 1):
            yield f"{UNNAMED}{number if len(sources) > 1 else ''}", source

    def _read(self, path: Path) -> np.ndarray:
        with concerning(path.relative_to(self._recording)):
            return read_labels(path)

    def _labels_in(self, path: Path) -> set[int]:
        labels = self._read(path)
        values, counts = np.unique(labels[labels != 0], return_counts=True)
        return set(values[counts > _PURE * counts.sum()].tolist())

    def at(self, number: float) -> dict[str, np.ndarray | None]:
        """Each object's (H, W) bool mask at its file's size, or None if it has no file for that frame."""
        images = {files[number]: self._read(files[number]) for files, _ in self._sources.values() if number in files}
        return {
            name: None
            if number not in files
            else images[files[number]] != 0
            if label is None
            else images[files[number]] == label
            for name, (files, label) in self._sources.items()
        }


def masks_in(recording: Path, warn: Warn) -> Masks | CocoMasks:
    """Those in a folder's images, or else in its COCO file. A file of such a name may be about something else."""
    masks, folder = Masks(recording, warn), child(recording, *MASK_FOLDERS)
    file = coco_file(*([folder] if folder is not None and folder.is_dir() else []), recording)
    if masks.numbers or file is None:
        return masks
    try:
        return CocoMasks(file)
    except KvilError as error:
        warn(f"there are no masks: {error}")
        return masks
