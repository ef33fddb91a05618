"""Image messages to arrays. Works alike on rclpy messages and on those read from bags."""

import io
import struct
from typing import Any

import cv2
import numpy as np
from PIL import Image

from kvil_ros.common.archive import parsing
from kvil_ros.common.errors import KvilError, unknown, without_warnings
from kvil_ros.common.limits import MAX_IMAGE_SIDE

# Encoding: sample type, channels, conversion to RGB. OpenCV names a Bayer pattern by its second row.
_COLOR = {
    "rgb8": ("u1", 3, None),
    "bgr8": ("u1", 3, cv2.COLOR_BGR2RGB),
    "8UC3": ("u1", 3, cv2.COLOR_BGR2RGB),
    "rgba8": ("u1", 4, cv2.COLOR_RGBA2RGB),
    "bgra8": ("u1", 4, cv2.COLOR_BGRA2RGB),
    "8UC4": ("u1", 4, cv2.COLOR_BGRA2RGB),
    "rgb16": ("u2", 3, None),
    "bgr16": ("u2", 3, cv2.COLOR_BGR2RGB),
    "rgba16": ("u2", 4, cv2.COLOR_RGBA2RGB),
    "bgra16": ("u2", 4, cv2.COLOR_BGRA2RGB),
    "mono8": ("u1", 1, cv2.COLOR_GRAY2RGB),
    "8UC1": ("u1", 1, cv2.COLOR_GRAY2RGB),
    "yuv422": ("u1", 2, cv2.COLOR_YUV2RGB_UYVY),
    "uyvy": ("u1", 2, cv2.COLOR_YUV2RGB_UYVY),
    "yuv422_yuy2": ("u1", 2, cv2.COLOR_YUV2RGB_YUY2),
    "YUYV": ("u1", 2, cv2.COLOR_YUV2RGB_YUY2),  # as RealSense's Viewer spells it
    "yuyv": ("u1", 2, cv2.COLOR_YUV2RGB_YUY2),
    "bayer_rggb8": ("u1", 1, cv2.COLOR_BayerBG2RGB),
    "bayer_bggr8": ("u1", 1, cv2.COLOR_BayerRG2RGB),
    "bayer_gbrg8": ("u1", 1, cv2.COLOR_BayerGR2RGB),
    "bayer_grbg8": ("u1", 1, cv2.COLOR_BayerGB2RGB),
}
_SIGNATURES = (b"\x89PNG", b"\xff\xd8", b"II", b"MM", b"P2", b"P3", b"P5", b"P6", b"BM")
_DEPTH = {"16UC1": "u2", "mono16": "u2", "16SC1": "i2", "32FC1": "f4", "64FC1": "f8"}


def encoding_of(message: Any) -> str:
    """The encoding of an Image, or the format of a CompressedImage."""
    return str(message.format if hasattr(message, "format") else message.encoding)


def is_depth_encoding(encoding: str) -> bool:
    """Whether an image of that ROS encoding is a measurement of depth."""
    return encoding.partition(";")[0].strip() in _DEPTH or "compressedDepth" in encoding


def check_size(width: int, height: int) -> None:
    """Refuse an image that is beyond the limits, before it is decoded."""
    if not (0 < width <= MAX_IMAGE_SIDE and 0 < height <= MAX_IMAGE_SIDE):
        raise KvilError(f"an image of {width}x{height} pixels is empty or beyond the limit of {MAX_IMAGE_SIDE} a side")


def decode_file(data: bytes) -> np.ndarray:
    """A PNG, JPEG, TIFF, PGM, PPM or BMP as OpenCV has it: (H, W), or (H, W, C) in BGR order."""
    if not data.startswith(_SIGNATURES):
        raise KvilError("it is empty" if not data else "it is not a PNG, JPEG, TIFF, PGM, PPM or BMP image")
    with parsing("an image"), without_warnings():
        with Image.open(io.BytesIO(data), formats=["PNG", "JPEG", "TIFF", "PPM", "BMP"]) as header:
            check_size(*header.size)
            header.verify()  # libpng would print its own complaint
        pixels = cv2.imdecode(np.frombuffer(data, np.uint8), cv2.IMREAD_UNCHANGED)
    if pixels is None:
        raise KvilError("damaged: the image cannot be decoded")
    return pixels


def _raw(message: Any, sample: str, channels: int) -> np.ndarray:
    check_size(message.width, message.height)
    dtype = np.dtype(sample).newbyteorder(">" if message.is_bigendian else "<")
    data, row = np.frombuffer(message.data, np.uint8), message.width * channels * dtype.itemsize
    step = message.step or row
    if step < row or len(data) != step * message.height:
        raise KvilError(
            f"the driver's {len(data)} bytes in rows of {step} are no "
            f"{message.width}x{message.height} {message.encoding} image"
        )
    rows = np.ascontiguousarray(data.reshape(message.height, step)[:, :row])
    return rows.view(dtype).astype(sample).reshape(message.height, message.width, channels)


def _to_rgb(pixels: np.ndarray, conversion: int | None) -> np.ndarray:
    with parsing("a colour image"):
        rgb = pixels if conversion is None else cv2.cvtColor(pixels, conversion)
    return (rgb >> 8).astype(np.uint8) if rgb.dtype == np.uint16 else rgb


def as_rgb(pixels: np.ndarray) -> np.ndarray:
    """(H, W, 3) uint8 from what `decode_file` gives."""
    if pixels.dtype not in (np.uint8, np.uint16):
        raise KvilError(f"a colour image must have 8 or 16 bits, not {pixels.dtype}")
    return _to_rgb(pixels, cv2.COLOR_GRAY2RGB if pixels.ndim == 2 else cv2.COLOR_BGR2RGB)


def decode_color(message: Any) -> np.ndarray:
    """(H, W, 3) uint8 RGB."""
    encoding = encoding_of(message)
    if hasattr(message, "format"):
        original, _, packed = encoding.partition(";")
        if original.startswith("bayer") and original in _COLOR:
            return _to_rgb(decode_file(bytes(message.data)), _COLOR[original][2])
        rgb = as_rgb(decode_file(bytes(message.data)))
        # "compressed rgb8" says that the encoder was handed RGB where it expects BGR.
        return np.ascontiguousarray(rgb[..., ::-1]) if "compressed rgb" in packed else rgb
    if encoding not in _COLOR:
        raise unknown("colour encoding", encoding, _COLOR)
    sample, channels, conversion = _COLOR[encoding]
    return _to_rgb(_raw(message, sample, channels), conversion)


def _decode_rvl(data: bytes) -> np.ndarray:
    """Wilson's run-length and variable-length code, after the image's width and height."""
    width, height = struct.unpack_from("<II", data)
    check_size(width, height)
    words = np.frombuffer(data, "<u4", offset=8)
    nibbles = ((words[:, None] >> np.arange(28, -1, -4, dtype=np.uint32)) & 15).ravel().astype(np.int64)
    ends = np.flatnonzero(nibbles < 8) + 1
    starts = np.concatenate([[0], ends[:-1]])
    place = np.arange(ends[-1]) - np.repeat(starts, ends - starts)
    numbers = np.add.reduceat((nibbles[: ends[-1]] & 7) << (3 * place), starts)
    steps, known = np.zeros(width * height, np.int64), np.zeros(width * height, bool)
    pixel = cursor = 0
    while pixel < len(steps):
        pixel, count = pixel + int(numbers[cursor]), int(numbers[cursor + 1])
        steps[pixel : pixel + count], known[pixel : pixel + count] = numbers[cursor + 2 : cursor + 2 + count], True
        pixel, cursor = pixel + count, cursor + 2 + count
    return (np.cumsum((steps >> 1) ^ -(steps & 1)) * known).astype(np.uint16).reshape(height, width)


def single_channel_depth(pixels: np.ndarray) -> np.ndarray:
    """The (H, W) pixels, unless they have too few bits or too many channels to be depth."""
    if pixels.ndim != 2 or pixels.dtype.itemsize == 1:
        raise KvilError("the depth image has 8 bits or colours: it is a picture of depth, not a measurement")
    return pixels


def decode_depth(message: Any) -> np.ndarray:
    """(H, W) depth as it was published: by REP 118, integers are millimetres and floats metres."""
    encoding = encoding_of(message)
    if not hasattr(message, "format"):
        if encoding not in _DEPTH:
            raise unknown("depth encoding", encoding, _DEPTH)
        return _raw(message, _DEPTH[encoding], 1)[..., 0]
    data = bytes(message.data)
    if "compressedDepth" not in encoding:
        return single_channel_depth(decode_file(data))
    with parsing("a compressedDepth image"):
        _, scale, offset = struct.unpack_from("<iff", data)
        pixels = _decode_rvl(data[12:]) if "rvl" in encoding else single_channel_depth(decode_file(data[12:]))
    if not encoding.startswith("32F"):
        return pixels
    with np.errstate(all="ignore"):
        return np.where(pixels > 0, scale / (pixels.astype(np.float32) - offset), 0)
