"""Zip files of NumPy arrays, read without running code and without trusting the sizes they claim."""

import io
import json
import math
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import IO, Any

import numpy as np

from kvil_ros.common.errors import KvilError
from kvil_ros.common.limits import MAX_UNPACKED_BYTES

Arrays = dict[str, np.ndarray]


@contextmanager
def parsing(what: str) -> Iterator[None]:
    """Turn whatever a decoder raises on broken bytes into a refusal."""
    try:
        yield
    except (KvilError, FileNotFoundError, PermissionError, IsADirectoryError):
        raise
    except Exception as error:
        raise KvilError(f"damaged, or not {what}") from error


def array_header(stream: IO[bytes], size: int, name: str) -> tuple[tuple[int, ...], bool, np.dtype]:
    """The shape, whether it is stored by columns, and the type in an .npy file of `size` bytes."""
    first = np.lib.format.read_magic(stream) == (1, 0)
    read_header = np.lib.format.read_array_header_1_0 if first else np.lib.format.read_array_header_2_0
    shape, fortran, dtype = read_header(stream)
    if dtype.hasobject:
        raise KvilError(f"{name} holds pickled objects, which are never loaded; save plain arrays")
    if math.prod(shape) * dtype.itemsize > size:
        raise KvilError(f"damaged: {name} claims more data than it has")
    return shape, fortran, dtype


def read_array(stream: IO[bytes], size: int, name: str) -> np.ndarray:
    """From the `size` bytes of an .npy file. `name` is for messages."""
    shape, fortran, dtype = array_header(stream, size, name)
    data = bytearray(stream.read())  # in an archive, reading to the end checks the CRC
    return np.frombuffer(data, dtype).reshape(shape, order="F" if fortran else "C")


def _read_member(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> np.ndarray:
    with archive.open(member) as stream:
        return read_array(stream, member.file_size, member.filename)


def _why_no_archive(source: Path | IO[bytes]) -> str:
    with source.open("rb") if isinstance(source, Path) else nullcontext(source) as stream:
        stream.seek(0)
        start = stream.read(2)
    if b"PK".startswith(start):
        return "it is damaged or cut off"
    return "it is pickled, and pickles are never loaded" if start[0] == 0x80 else "it is no .npz archive"


def read_arrays(source: Path | IO[bytes], what: str, wanted: Callable[[str], bool] = bool) -> Arrays:
    """The arrays of an .npz file whose names are `wanted`. `what` is for messages: "a tracks file"."""
    with parsing(what):
        try:
            archive = zipfile.ZipFile(source)
        except zipfile.BadZipFile:
            raise KvilError(f"not {what}: {_why_no_archive(source)}") from None
        with archive:
            members = {m.filename.removesuffix(".npy"): m for m in archive.infolist()}
            if sum(m.file_size for m in members.values()) > MAX_UNPACKED_BYTES:
                raise KvilError(f"unpacks to more than the limit of {MAX_UNPACKED_BYTES >> 30} GiB")
            for member in members.values():
                archive.open(member).close()  # compares the directory's name with the member's own
            return {name: _read_member(archive, member) for name, member in members.items() if wanted(name)}


def pack_arrays(arrays: Mapping[str, np.ndarray], compress: bool = False) -> bytes:
    """An .npz file. The same arrays always give the same bytes."""
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, array in arrays.items():
            member = zipfile.ZipInfo(f"{name}.npy")
            member.compress_type = zipfile.ZIP_DEFLATED if compress else zipfile.ZIP_STORED
            with archive.open(member, "w", force_zip64=True) as stream:
                np.lib.format.write_array(stream, np.asarray(array), allow_pickle=False)
    return buffer.getvalue()


def pack_document(kind: str, version: int, content: Mapping[str, Any], compress: bool = False) -> bytes:
    """A versioned file of nested dicts, lists, numbers, text and arrays: JSON that points to .npy members."""
    arrays: Arrays = {}

    def refer(value: Any) -> Any:
        if isinstance(value, np.generic):
            return value.item()
        arrays[f"array{len(arrays)}"] = value
        return {"$array": len(arrays) - 1}

    header = json.dumps({"format": kind, "version": version, "content": content}, default=refer, allow_nan=False)
    return pack_arrays({"header": np.frombuffer(header.encode(), np.uint8), **arrays}, compress)


def read_document(source: Path | IO[bytes], kind: str, newest: int) -> dict[str, Any]:
    """The content of a file from `pack_document`."""
    what = f"a {kind} file"
    arrays = read_arrays(source, what)
    if "header" not in arrays:
        raise KvilError(f"not {what}: it has no header")

    def resolve(entry: dict[str, Any]) -> Any:
        return arrays[f"array{entry['$array']}"] if set(entry) == {"$array"} else entry

    with parsing(what):
        text = arrays["header"].tobytes()
        header = json.loads(text)
        if header["format"] != kind:
            raise KvilError(f"not {what}, but a {header['format']} file")
        if header["version"] > newest:
            raise KvilError(f"has format version {header['version']}, newer than {newest}; upgrade kvil_ros")
        return dict(json.loads(text, object_hook=resolve)["content"])
