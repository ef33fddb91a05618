"""Masks in a COCO annotation file: polygons, and run-length codes as lists or as text."""

import json
import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import Any

import cv2
import numpy as np

from kvil_ros.common.archive import parsing
from kvil_ros.common.errors import KvilError, concerning
from kvil_ros.common.files import read_text
from kvil_ros.common.limits import MAX_IMAGE_SIDE
from kvil_ros.recordings.codecs import check_size

_FILE_NAME = re.compile(r"(.*coco.*|annotations?|instances.*|masks?)\.json", re.IGNORECASE)
# Roboflow writes 000012_png.rf.HASH.jpg for 000012.png.
_FRAME_NUMBER = re.compile(r"[^\d]*(\d+(?:\.\d+)?)")
_SUBPIXEL_BITS = 4


def coco_file(*folders: Path) -> Path | None:
    """The first annotation file in some folders."""
    files = (file for folder in folders for file in sorted(folder.iterdir()))
    return next((file for file in files if _FILE_NAME.fullmatch(file.name) and file.is_file()), None)


def _run_lengths(text: str) -> Iterator[int]:
    """COCO's compressed counts. pycocotools reads beyond the end of a damaged one, so it is only the tests' oracle.

    Each character holds five bits of a signed number, lowest first, and a sixth bit that says that more follow. From
    the fourth on, a number is the difference to the count two places before.
    """
    counts, number, shift = list[int](), 0, 0
    for character in text:
        bits = ord(character) - ord("0")
        number, shift = number | (bits & 31) << shift, shift + 5
        if shift > 64:
            raise KvilError("damaged: a run is longer than any image")
        if not bits & 32:
            number -= (1 << shift) * bool(bits & 16)
            counts.append(number + (counts[-2] if len(counts) > 2 else 0))
            yield counts[-1]
            number = shift = 0


def _decoded(segmentation: Any, shape: tuple[int, int]) -> np.ndarray:
    """(H, W) bool. Runs go down the columns, and begin with the background."""
    if isinstance(segmentation, dict):
        counts = segmentation["counts"]
        runs = np.array(list(_run_lengths(counts)) if isinstance(counts, str) else counts, np.int64)
        if runs.min() < 0 or runs.max() > shape[0] * shape[1] or runs.sum() != shape[0] * shape[1]:
            raise KvilError(f"damaged: a mask's runs do not fill an image of {shape[1]}x{shape[0]}")
        return np.repeat(np.arange(len(runs)) % 2 == 1, runs).reshape(shape, order="F")
    mask = np.zeros(shape, np.uint8)
    for polygon in segmentation:
        corners = np.array(polygon, float).reshape(-1, 2) - 0.5  # COCO counts from the first pixel's corner
        if not (np.abs(corners) < 2 * MAX_IMAGE_SIDE).all():
            raise KvilError("damaged: a polygon lies far outside its image")
        cv2.fillPoly(mask, [np.rint(corners * 2**_SUBPIXEL_BITS).astype(np.int32)], 1, shift=_SUBPIXEL_BITS)
    return mask > 0


class CocoMasks:
    """Each category that has an annotation is an object. An image belongs to the frame of the number in its name.

    Attributes:
        names: Of the objects, with `_` for what a folder's name cannot have.
        numbers: Of the frames that have any mask.
    """

    def __init__(self, file: Path) -> None:
        self._file = file
        self._annotations: dict[float, list[tuple[str, Any, tuple[int, int]]]] = {}
        with concerning(file.name), parsing("a COCO file with images, categories and annotations"):
            content = json.loads(read_text(file))
            names = {one["id"]: re.sub(r"[^\w-]", "_", one["name"])[:64] or "_" for one in content["categories"]}
            images = {image["id"]: image for image in content["images"]}
            for annotation in content["annotations"]:
                image = images[annotation["image_id"]]
                number = _FRAME_NUMBER.match(PurePosixPath(image["file_name"].replace("\\", "/")).stem)
                if number and annotation.get("segmentation"):
                    shape = int(image["height"]), int(image["width"])
                    check_size(*shape[::-1])
                    entry = names[annotation["category_id"]], annotation["segmentation"], shape
                    self._annotations.setdefault(float(number[1]), []).append(entry)
        self.names = sorted({name for entries in self._annotations.values() for name, _, _ in entries})
        self.numbers = set(self._annotations)

    def at(self, number: float) -> dict[str, np.ndarray | None]:
        """Each object's (H, W) bool mask, or None if it has none in that frame."""
        masks: dict[str, np.ndarray] = {}
        with concerning(self._file.name), parsing("a COCO mask"):
            for name, segmentation, shape in self._annotations.get(number, []):
                masks[name] = _decoded(segmentation, shape) | masks.get(name, False)
        return {name: masks.get(name) for name in self.names}
