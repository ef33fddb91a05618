"""Masks and points drawn over the camera's image."""

import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import cv2
import numpy as np

from kvil_ros.common.errors import KvilError
from kvil_ros.common.files import PathLike, replacing
from kvil_ros.documents.tracks import HEADING_UNSURE
from kvil_ros.geometry.camera import Camera
from kvil_ros.perception.detection import Detection
from kvil_ros.recordings.frame import Frame

_COLORS = np.array([(0, 158, 115), (230, 159, 0), (86, 180, 233), (204, 121, 167), (240, 228, 66), (213, 94, 0)])
_UNTINTED = 0.6  # of an object's own colour,
_TINT = 0.4  # and of its ink
_FEW_POINTS = 50  # which are drawn larger


def write_label(
    image: np.ndarray, text: str, at: Sequence[int], ink: Sequence[int] = (255, 255, 255), size: float = 0.55
) -> None:
    """Text with a black rim, so that it reads on any picture. `at` is its lower left (column, row)."""
    for color, thickness in (((0, 0, 0), 3), (ink, 1)):
        cv2.putText(image, text, tuple(at), cv2.FONT_HERSHEY_SIMPLEX, size, color, thickness, cv2.LINE_AA)


def draw_overlay(frame: Frame, found: dict[str, Detection]) -> np.ndarray:
    """(H, W, 3) RGB."""
    image = frame.color.copy()
    for name, detection in found.items():
        color = _COLORS[zlib.crc32(name.encode()) % len(_COLORS)]
        if detection.mask is not None:
            image[detection.mask] = _UNTINTED * image[detection.mask] + _TINT * color
        pixels = frame.camera.project(detection.points).round().astype(int)
        for pixel in pixels.tolist():
            cv2.circle(image, pixel, 1 if len(pixels) > _FEW_POINTS else 3, (255, 255, 255), -1)
        corner = np.maximum(pixels.min(0) - (0, 8), (2, 16)).tolist()
        certainty = "heading?" if detection.confidence == HEADING_UNSURE else f"{detection.confidence:.2f}"
        write_label(image, f"{name} {certainty}", corner, color.tolist())
    return image


@contextmanager
def _video_writer(path: PathLike, size: tuple[int, int], rate: float) -> Iterator[Callable[[np.ndarray], None]]:
    """Yields a function that takes RGB images of that width and height, `rate` for each second of the video."""
    with replacing(path) as scratch:
        if scratch.suffix.lower() not in (".mp4", ".avi", ".mkv", ".mov"):
            raise KvilError(f"{path}: a video's name must end in .mp4, .avi, .mkv or .mov")
        writer = cv2.VideoWriter(str(scratch), cv2.VideoWriter_fourcc(*"mp4v"), rate, size)
        if not writer.isOpened():
            raise KvilError(f"{path}: cannot write: OpenCV has no MPEG-4 encoder for it")
        try:
            yield lambda image: writer.write(cv2.cvtColor(image, cv2.COLOR_RGB2BGR))
        finally:
            writer.release()
        if not cv2.VideoCapture(str(scratch)).get(cv2.CAP_PROP_FRAME_COUNT) > 0:  # OpenCV reports no failed write
            raise KvilError(f"{path}: cannot write: the video came out unreadable; is the disk full?")


def save_video(images: Sequence[np.ndarray], path: PathLike, rate: float) -> None:
    """Write (H, W, 3) RGB images, at `rate` a second."""
    with _video_writer(path, (images[0].shape[1], images[0].shape[0]), rate) as write:
        for image in images:
            write(image)


@contextmanager
def video_file(path: PathLike, camera: Camera, rate: float) -> Iterator[Callable[[Frame, dict[str, Detection]], None]]:
    """Yields a function that takes what `draw_overlay` takes."""
    with _video_writer(path, (camera.width, camera.height), rate) as write:
        yield lambda frame, found: write(draw_overlay(frame, found))
