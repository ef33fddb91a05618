"""The messages in one bag file: MCAP, SQLite or ROS 1.

These walk a file from its start. The libraries go by the index at its end, which a killed recorder never wrote.
"""

import bz2
import io
import sqlite3
import struct
import tempfile
import weakref
import zlib
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import closing, suppress
from pathlib import Path
from typing import IO, Any, NamedTuple

import lz4.frame
import zstandard

from kvil_ros.common.errors import KvilError
from kvil_ros.common.limits import MAX_RECORD_BYTES, MAX_UNPACKED_BAG_BYTES

_ZSTD = b"\x28\xb5\x2f\xfd"


class Entry(NamedTuple):
    """One message of a bag, not yet decoded."""

    topic: str
    type: str
    received: float  # seconds
    data: bytes
    place: tuple[int, int]  # for `Container.fetch`


def _check_record(size: int) -> int:
    if size > MAX_RECORD_BYTES:
        raise KvilError(f"damaged, or too large: a record of {size} bytes is beyond the limit of {MAX_RECORD_BYTES}")
    return size


def _unpack(compression: str, data: bytes, size: int) -> bytes:
    """At most `size` bytes; fewer from data that was cut off."""
    _check_record(size)
    if compression in ("", "none"):
        return data
    if compression == "zstd":
        return zstandard.ZstdDecompressor().stream_reader(data).read(size)
    if compression in ("lz4", "bz2"):
        decompressor = lz4.frame.LZ4FrameDecompressor() if compression == "lz4" else bz2.BZ2Decompressor()
        return bytes(decompressor.decompress(data, size))
    raise KvilError(f"unknown compression {compression!r}")


def unpack_message(data: bytes) -> bytes:
    """Undo rosbag2's compression of single messages. Plain CDR never starts like zstd."""
    if not data.startswith(_ZSTD):
        return data
    size = zstandard.frame_content_size(data)
    return _unpack("zstd", data, size if size >= 0 else MAX_RECORD_BYTES // 4)


def _sized(stream: IO[bytes], width: int = 4) -> bytes:
    """A field that starts with its length."""
    prefix = stream.read(width)
    size = _check_record(int.from_bytes(prefix, "little"))
    data = stream.read(size)
    if len(prefix) < width or len(data) < size:
        raise EOFError
    return data


class Container(ABC):
    """One file of a bag."""

    ros1 = False

    def __init__(self, path: Path) -> None:
        self.path = path
        self.complete = False  # known once `entries` is exhausted

    @abstractmethod
    def entries(self) -> Iterator[Entry]:
        """Its messages, in the file's order."""

    @abstractmethod
    def fetch(self, place: tuple[int, int]) -> bytes:
        """The bytes of the entry at that place."""


class _Chunked(Container):
    """A sequence of records, some of which are chunks of further records. A place is (chunk or -1, record)."""

    start: int

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self._topics: dict[int, tuple[str, str]] = {}
        self._cached: tuple[int, bytes] = (-1, b"")

    @abstractmethod
    def _record(self, stream: IO[bytes]) -> bytes | tuple[int, float, bytes] | None:
        """Read one record: a chunk's content, a message's (channel, time, data), or None for the rest."""

    def entries(self) -> Iterator[Entry]:
        with self.path.open("rb") as file:
            file.seek(self.start)
            yield from self._walk(file, -1)

    def _walk(self, stream: IO[bytes], chunk: int) -> Iterator[Entry]:
        with suppress(EOFError):
            while True:
                offset, record = stream.tell(), self._record(stream)
                if isinstance(record, bytes) and chunk < 0:
                    yield from self._walk(io.BytesIO(record), offset)
                elif isinstance(record, tuple):
                    yield Entry(*self._topics[record[0]], record[1], record[2], (chunk, offset))

    def _record_at(self, stream: IO[bytes], offset: int) -> Any:
        stream.seek(offset)
        return self._record(stream)

    def fetch(self, place: tuple[int, int]) -> bytes:
        chunk, offset = place
        with self.path.open("rb") as file:
            if chunk >= 0 and self._cached[0] != chunk:
                self._cached = chunk, self._record_at(file, chunk)
            return bytes(self._record_at(io.BytesIO(self._cached[1]) if chunk >= 0 else file, offset)[2])


class _Mcap(_Chunked):
    start = 8
    FOOTER, SCHEMA, CHANNEL, MESSAGE, CHUNK = 2, 3, 4, 5, 6

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self._types: dict[int, str] = {}

    def _record(self, stream: IO[bytes]) -> bytes | tuple[int, float, bytes] | None:
        prefix = stream.read(9)
        if len(prefix) < 9 or not prefix[0]:  # a crash can leave zeros at the end
            raise EOFError
        opcode, size = struct.unpack("<BQ", prefix)
        data = stream.read(_check_record(size))
        if len(data) < size and (opcode != self.CHUNK or len(data) < 48):
            raise EOFError
        body = io.BytesIO(data)
        if opcode == self.MESSAGE:
            channel, _, received = struct.unpack_from("<HIQ", data)
            return channel, 1e-9 * received, data[22:]
        if opcode == self.CHUNK:
            _, _, unpacked_size, checksum = struct.unpack("<QQQI", body.read(28))
            compression = _sized(body).decode()
            content = _unpack(compression, data[body.tell() + 8 :], unpacked_size)
            if len(data) == size and (len(content) != unpacked_size or checksum not in (0, zlib.crc32(content))):
                raise KvilError("damaged: a chunk fails its checksum")
            return content
        if opcode == self.SCHEMA:
            (schema,) = struct.unpack("<H", body.read(2))
            self._types[schema] = _sized(body).decode()
        elif opcode == self.CHANNEL:
            channel, schema = struct.unpack("<HH", body.read(4))
            self._topics[channel] = _sized(body).decode(), self._types.get(schema, "")
        elif opcode == self.FOOTER:
            self.complete = True
            raise EOFError
        return None


class _Ros1(_Chunked):
    start = 13
    ros1 = True
    MESSAGE, HEADER, CHUNK, CHUNK_INFO, CONNECTION = 2, 3, 5, 6, 7

    @staticmethod
    def _fields(data: bytes) -> dict[bytes, bytes]:
        stream, fields = io.BytesIO(data), {}
        while stream.tell() < len(data):
            name, _, value = _sized(stream).partition(b"=")
            fields[name] = value
        return fields

    def _record(self, stream: IO[bytes]) -> bytes | tuple[int, float, bytes] | None:
        header = self._fields(_sized(stream))
        if not header:
            raise EOFError
        opcode = header[b"op"][0]
        if opcode == self.CHUNK:
            compression, (size,) = header[b"compression"].decode(), struct.unpack("<I", header[b"size"])
            stored = _check_record(int.from_bytes(stream.read(4), "little"))
            if compression == "none":
                return None  # its records follow as they are, even if its size was never filled in
            if not stored:
                raise EOFError
            return _unpack(compression, stream.read(stored), size)
        data = _sized(stream)
        if opcode == self.MESSAGE:
            second, nanosecond = struct.unpack("<II", header[b"time"])
            return int.from_bytes(header[b"conn"], "little"), second + 1e-9 * nanosecond, data
        if opcode == self.CONNECTION:
            kind = self._fields(data)[b"type"].decode().replace("/", "/msg/")
            self._topics[int.from_bytes(header[b"conn"], "little")] = header[b"topic"].decode(), kind
        self.complete |= opcode == self.CHUNK_INFO
        return None


class _Sqlite(Container):
    def _connect(self) -> closing[sqlite3.Connection]:
        # A killed recorder's last messages are in the write-ahead log, which `immutable` would skip.
        mode = "mode=ro" if Path(f"{self.path}-wal").exists() else "immutable=1"
        database = sqlite3.connect(f"{self.path.resolve().as_uri()}?{mode}", uri=True)
        database.execute("PRAGMA writable_schema = ON")  # opens a file that is shorter than its header says
        return closing(database)

    def entries(self) -> Iterator[Entry]:
        with self.path.open("rb") as file:
            page_size, pages = struct.unpack(">16xH10xI", file.read(32))
        cut = self.path.stat().st_size < pages * (65536 if page_size == 1 else page_size)
        with self._connect() as database:
            topics = {row[0]: row[1:] for row in database.execute("SELECT id, name, type FROM topics")}
            following = "SELECT id, topic_id, timestamp, data FROM messages WHERE id > ? ORDER BY id LIMIT 1"
            last = -1
            with suppress(sqlite3.DatabaseError if cut else EOFError):
                while row := database.execute(following, (last,)).fetchone():
                    last, (topic, kind) = row[0], topics[row[1]]
                    yield Entry(topic, kind, 1e-9 * row[2], row[3], (-1, last))
        self.complete = not cut

    def fetch(self, place: tuple[int, int]) -> bytes:
        with self._connect() as database:
            return bytes(database.execute("SELECT data FROM messages WHERE id = ?", place[1:]).fetchone()[0])


def _unpacked_copy(path: Path) -> Container:
    with path.open("rb") as packed, tempfile.NamedTemporaryFile(prefix="kvil-", delete=False) as file:
        copy = Path(file.name)
        try:
            for block in zstandard.ZstdDecompressor().read_to_iter(packed):
                if file.tell() + len(block) > MAX_UNPACKED_BAG_BYTES:
                    raise KvilError(f"unpacks to more than the limit of {MAX_UNPACKED_BAG_BYTES >> 30} GiB")
                file.write(block)
            file.flush()
            container = open_container(copy, packed=False)
        except BaseException:
            copy.unlink()
            raise
    weakref.finalize(container, copy.unlink, missing_ok=True)
    return container


def open_container(path: Path, packed: bool = True) -> Container:
    """By the file's first bytes, whatever its name."""
    with path.open("rb") as file:
        start = file.read(16)
    for magic, kind in ((b"\x89MCAP0\r\n", _Mcap), (b"#ROSBAG V2.0\n", _Ros1), (b"SQLite format 3\0", _Sqlite)):
        if start.startswith(magic):
            return kind(path)
    if packed and start.startswith(_ZSTD):
        return _unpacked_copy(path)
    raise KvilError("not a recording: expected an MCAP, SQLite or ROS 1 bag, a frame folder, an .r3d or an .mkv file")
