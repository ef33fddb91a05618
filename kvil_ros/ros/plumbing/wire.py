"""Poses, twists, wrenches and positions as CDR bytes. Building their Python messages would cost most of a period."""

import struct


class Stamped:
    """A std_msgs/Header followed by `count` doubles."""

    def __init__(self, count: int, frame_id: str = "") -> None:
        self._count = count
        name = frame_id.encode() + b"\0"
        self._frame = struct.pack("<I", len(name)) + name + bytes(-(12 + len(name)) % 8)
        self._layout = struct.Struct(f"<4siI{len(self._frame)}s{count}d")

    def pack(self, time: float, values: list[float]) -> bytes:
        """The message's bytes, stamped `time` seconds."""
        return self._layout.pack(b"\0\1\0\0", *divmod(round(time * 1e9), 10**9), self._frame, *values)

    def unpack(self, data: bytes) -> tuple[float, str, list[float]]:
        """The stamp, the frame and the numbers."""
        order = "<" if data[1] & 1 else ">"
        second, nanosecond, size = struct.unpack_from(f"{order}iII", data, 4)
        values = struct.unpack_from(f"{order}{self._count}d", data, 16 + size + -(12 + size) % 8)
        return second + 1e-9 * nanosecond, data[16 : 15 + size].decode(errors="replace"), list(values)


def float_array(values: list[float]) -> bytes:
    """A std_msgs/Float64MultiArray without a layout."""
    return struct.pack(f"<4s3I4x{len(values)}d", b"\0\1\0\0", 0, 0, len(values), *values)
