import struct
from types import SimpleNamespace as Message

import cv2
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from kvil_ros import KvilError
from kvil_ros.documents.plausibility import DepthUnit
from kvil_ros.recordings.codecs import decode_color, decode_depth

sides = st.tuples(st.integers(1, 9), st.integers(1, 9))
colors = sides.flatmap(lambda size: arrays(np.uint8, (*size, 3)))
depths = sides.flatmap(lambda size: arrays(np.uint16, size))


def raw(encoding, pixels, padding=0, big=False):
    ordered = pixels.astype(pixels.dtype.newbyteorder(">" if big else "<"))
    rows = np.pad(np.frombuffer(ordered.tobytes(), np.uint8).reshape(len(pixels), -1), ((0, 0), (0, padding)))
    return Message(
        encoding=encoding,
        height=len(pixels),
        width=pixels.shape[1],
        step=rows.shape[1],
        is_bigendian=big,
        data=rows.tobytes(),
    )


def png(pixels):
    return cv2.imencode(".png", pixels)[1].tobytes()


@given(
    colors, st.sampled_from(["rgb", "bgr", "rgba", "bgra"]), st.sampled_from([8, 16]), st.integers(0, 7), st.booleans()
)
def test_raw_colour(rgb, order, bits, padding, big):
    pixels = np.dstack([rgb, rgb[..., :1]])[..., ["rgba".index(letter) for letter in order]]
    pixels = pixels if bits == 8 else pixels.astype(np.uint16) * 256 + 7
    np.testing.assert_array_equal(decode_color(raw(f"{order}{bits}", pixels, padding, big)), rgb)


@given(
    depths,
    st.sampled_from([("16UC1", "u2"), ("mono16", "u2"), ("32FC1", "f4"), ("64FC1", "f8")]),
    st.integers(0, 7),
    st.booleans(),
)
def test_raw_depth(depth, kind, padding, big):
    np.testing.assert_array_equal(decode_depth(raw(kind[0], depth.astype(kind[1]), padding, big)), depth)


@pytest.mark.parametrize("pattern", ["rggb", "bggr", "gbrg", "grbg"])
def test_bayer(pattern):
    level = {"r": 200, "g": 120, "b": 40}
    mosaic = np.tile(np.array([level[letter] for letter in pattern], np.uint8).reshape(2, 2), (4, 4))
    assert decode_color(raw(f"bayer_{pattern}8", mosaic))[3, 3].tolist() == [200, 120, 40]


@pytest.mark.parametrize(("encoding", "samples"), [("yuv422", [90, 81, 240, 81]), ("yuv422_yuy2", [81, 90, 81, 240])])
def test_yuv_red(encoding, samples):
    np.testing.assert_allclose(
        decode_color(raw(encoding, np.array(samples, np.uint8).reshape(1, 2, 2)))[0, 0], (255, 0, 0), atol=2
    )


@given(colors, st.sampled_from(["png", "rgb8; png compressed bgr8", "bgr8; png compressed bgr8"]))
def test_compressed_colour(rgb, name):
    np.testing.assert_array_equal(decode_color(Message(format=name, data=png(rgb[..., ::-1]))), rgb)


def rvl(depth):
    """Runs of zeros and of other values, the latter as zigzag differences, all in groups of three bits."""
    values, numbers, last = depth.ravel().tolist(), [], 0
    while values:
        zeros = next((i for i, value in enumerate(values) if value), len(values))
        run = next((i for i, value in enumerate(values[zeros:]) if not value), len(values) - zeros)
        numbers += [zeros, run]
        for value in values[zeros : zeros + run]:
            numbers.append(2 * (value - last) if value >= last else 2 * (last - value) - 1)
            last = value
        values = values[zeros + run :]
    digits = "".join("".join(f"{int(d) + 8:x}" for d in f"{n:o}"[:0:-1]) + f"{n:o}"[0] for n in numbers)
    words = [int(digits[i : i + 8].ljust(8, "0"), 16) for i in range(0, len(digits), 8)]
    return struct.pack(f"<II{len(words)}I", *depth.shape[::-1], *words)


@given(depths)
def test_compressed_depth_in_millimetres(depth):
    forms = {
        "compressedDepth": bytes(12) + png(depth),
        "compressedDepth rvl": bytes(12) + rvl(depth),
        "png compressed ": png(depth),
    }
    for name, data in forms.items():
        np.testing.assert_array_equal(decode_depth(Message(format=f"16UC1; {name}", data=data)), depth)


def test_compressed_depth_in_metres_is_stored_inverted():
    data = struct.pack("<iff", 0, 10100.0, -1009.0) + png(np.array([[0, 19191, 9091]], np.uint16))
    np.testing.assert_allclose(decode_depth(Message(format="32FC1; compressedDepth png", data=data)), [[0, 0.5, 1.0]])


@given(st.binary(max_size=80), st.sampled_from(["16UC1; compressedDepth", "16UC1; compressedDepth rvl", "jpeg"]))
def test_garbage_is_refused(data, name):
    with pytest.raises(KvilError):
        decode_depth(Message(format=name, data=data[:19]))
    with pytest.raises(KvilError):
        decode_color(Message(format=name, data=data))


def test_sizes_are_checked_before_decoding():
    with pytest.raises(KvilError, match="beyond the limit"):
        decode_color(Message(format="png", data=png(np.zeros((1, 9000), np.uint8))))
    with pytest.raises(KvilError, match="bytes in rows"):
        decode_color(Message(**vars(raw("rgb8", np.zeros((2, 2, 3), np.uint8))) | {"height": 3}))


@pytest.mark.parametrize(
    "depth",
    [np.array([0, np.nan, np.inf, -np.inf, -1, 0.7], np.float32), np.array([0, 0, 0, 0, 65535, 700], np.uint16)],
)
def test_every_mark_for_missing_depth_becomes_zero(depth):
    np.testing.assert_allclose(DepthUnit(pytest.fail).metres(depth), [0, 0, 0, 0, 0, 0.7], rtol=1e-6)
