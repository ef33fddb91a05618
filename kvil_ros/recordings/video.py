"""Random access to the frames of a video file, through FFmpeg's decoders."""

from bisect import bisect_right
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import av
import numpy as np

from kvil_ros.common.archive import parsing
from kvil_ros.common.errors import KvilError
from kvil_ros.common.limits import MAX_FRAMES, MAX_IMAGE_SIDE
from kvil_ros.recordings.codecs import check_size

SUFFIXES = (".mp4", ".mov", ".mkv", ".avi", ".webm")
MATROSKA = b"\x1a\x45\xdf\xa3"
_MOV_BOXES = (b"ftyp", b"moov", b"mdat", b"wide", b"free")


def open_video(path: Path, **options: str) -> Any:
    """PyAV's container, with FFmpeg's demuxer `options`.

    The format is told from the first bytes. Left to guess, FFmpeg would also follow playlists to other files and hosts.
    """
    with path.open("rb") as file:
        start = file.read(12)
    if start.startswith(MATROSKA):
        kind = "matroska"
    elif start[4:8] in _MOV_BOXES:
        kind = "mov"
    elif start[8:] == b"AVI ":
        kind = "avi"
    else:
        raise KvilError("it is not an MP4, MOV, Matroska or AVI video")
    with parsing("a video; one that was cut off while recording has no index"):
        options = {"max_pixels": str(MAX_IMAGE_SIDE**2), **options}
        return av.open(f"file:{path.resolve()}", format=kind, options=options, metadata_errors="replace")


class VideoTrack:
    """One video stream of a container from `open_video`, which it keeps for itself.

    Reading forwards decodes each frame once. Any other order seeks to the keyframe before the wanted frame.

    Attributes:
        times: Seconds, of each frame in the order in which they are shown.
    """

    def __init__(self, container: Any, number: int = 0) -> None:
        if number >= len(container.streams.video):
            raise KvilError("it has no video track")
        self._container, self._stream = container, container.streams.video[number]
        if self._stream.codec_context is None:
            raise KvilError("FFmpeg has no decoder for its video track")
        check_size(self._stream.codec_context.width, self._stream.codec_context.height)
        self._stamps, self._keyframes = self._index()
        self.times = [float(stamp * self._stream.time_base) for stamp in self._stamps]
        self._decoded: Iterator[Any] = iter(())
        self._current: Any = None

    def __len__(self) -> int:
        return len(self._stamps)

    def _index(self) -> tuple[list[int], list[int]]:
        """The presentation stamps of all frames and of the keyframes, from the packets and without decoding."""
        stamps, keyframes = set(), []
        with parsing("a video"):
            for packet in self._container.demux(self._stream):
                stamp = packet.dts if packet.pts is None else packet.pts
                if stamp is None:
                    continue
                if packet.is_keyframe:
                    keyframes.append(stamp)
                if not packet.is_discard:
                    stamps.add(stamp)
                if len(stamps) > MAX_FRAMES:
                    raise KvilError(f"has more than the limit of {MAX_FRAMES} frames")
        if not stamps or not keyframes:
            raise KvilError("damaged: its video track has no whole frame")
        return sorted(stamps), sorted(keyframes)

    def _decode_until(self, stamp: int) -> bool:
        while self._current is None or self._current.pts < stamp:
            self._current = next(self._decoded, None)
            if self._current is None:
                return False
        return bool(self._current.pts == stamp)

    def _frame(self, index: int) -> Any:
        stamp = self._stamps[index]
        before = max(bisect_right(self._keyframes, stamp) - 1, 0)
        previous = self._stamps[max(index - 1, 0)]
        is_ahead = self._current is not None and min(self._keyframes[before], previous) <= self._current.pts <= stamp
        if is_ahead and self._decode_until(stamp):
            return self._current
        # Containers index by decoding time, or only some keyframes, so a seek may land too late.
        for keyframe in dict.fromkeys([before, max(before - 1, 0), 0]):
            self._container.seek(self._keyframes[keyframe], stream=self._stream)
            self._decoded, self._current = self._container.decode(self._stream), None
            if self._decode_until(stamp):
                return self._current
        raise KvilError("damaged: the frame cannot be decoded")

    def read(self, index: int, pixel_format: str = "bgr24") -> np.ndarray:
        """A frame as (H, W, 3) BGR, or in another of FFmpeg's pixel formats."""
        with parsing("a video"):
            frame = self._frame(index)
            check_size(frame.width, frame.height)
            return np.ascontiguousarray(frame.to_ndarray(format=pixel_format))
