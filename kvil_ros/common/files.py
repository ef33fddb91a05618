"""Writing that leaves either the old file or the new one, and reading text as editors save it."""

import codecs
import os
import re
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from kvil_ros.common.errors import KvilError, concerning
from kvil_ros.common.limits import MAX_TEXT_BYTES

PathLike = str | os.PathLike[str]


def scratch_beside(path: Path) -> Path:
    """A hidden name in the folder of `path` that nothing else has."""
    path.parent.mkdir(parents=True, exist_ok=True)
    return path.with_name(f".{secrets.token_hex(6)}.part{path.suffix}")


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


@contextmanager
def _writing(path: PathLike) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise KvilError(f"{path}: cannot write: {error.strerror or error}") from error


def is_name(name: str) -> bool:
    """Whether it can stand as one part of a path, and means nothing else there."""
    return bool(re.fullmatch(r"\w[\w-]{0,63}", name))


def check_name(kind: str, name: str) -> str:
    """The name, unless `is_name` says no. `kind` is for the message: "skill"."""
    if not is_name(name):
        raise KvilError(f"{name!r} is no {kind} name: use up to 64 letters, digits, _ and -")
    return name


def model_beside(skill: Path) -> Path:
    """Where the object model that was discovered for a skill goes: pour.objects.kvil for pour.kvil."""
    return skill.with_name(f"{skill.name.removesuffix('.kvil')}.objects.kvil")


def preview_beside(model: Path) -> Path:
    """Where the picture of a discovered model goes: objects.preview.png for objects.kvil."""
    return model.with_name(f"{model.name.removesuffix('.kvil')}.preview.png")


def check_writable(path: PathLike, *inputs: PathLike) -> None:
    """Refuse an output now that could otherwise only be refused after the work is done."""
    with _writing(path):
        target = Path(path).resolve()
        if target.exists() and not target.is_file():
            raise KvilError(f"{path}: cannot write: it exists and is not a regular file")
        if any(target == Path(source).resolve() for source in inputs):
            raise KvilError(f"{path}: is an input too, and would be overwritten")
        probe = scratch_beside(target)
        probe.touch()
        probe.unlink()


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a scratch file that takes the place of `path` once the block has succeeded."""
    check_writable(path)
    target = Path(path).resolve()
    with _writing(path):
        scratch = scratch_beside(target)
        try:
            yield scratch
            _sync(scratch)
            scratch.replace(target)
            _sync(target.parent)
        finally:
            scratch.unlink(missing_ok=True)


def write_bytes(path: PathLike, data: bytes) -> None:
    """Write a file, atomically."""
    with replacing(path) as scratch:
        scratch.write_bytes(data)


@contextmanager
def new_folder(path: PathLike) -> Iterator[Path]:
    """Yield a scratch folder that becomes `path`, which must be absent or empty."""
    target = Path(path).resolve()
    with _writing(path):
        if target.exists() and (not target.is_dir() or any(target.iterdir())):
            raise KvilError(f"{path}: already exists and is not an empty folder; choose another name or remove it")
        scratch = scratch_beside(target)
        scratch.mkdir()
        try:
            yield scratch
            scratch.replace(target)
        finally:
            shutil.rmtree(scratch, ignore_errors=True)


def read_bytes(path: Path, limit: int) -> bytes:
    """A file's content, unless it has more than `limit` bytes."""
    if path.stat().st_size > limit:
        raise KvilError(f"is larger than the limit of {limit >> 20} MiB")
    return path.read_bytes()


def read_text(path: Path) -> str:
    """UTF-8 or marked UTF-16, with any line ending."""
    with concerning(path):
        data = read_bytes(path, MAX_TEXT_BYTES)
    wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    # A comment in a legacy code page is no reason to refuse the numbers around it.
    text = data.decode("utf-16" if wide else "utf-8-sig", errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n")
