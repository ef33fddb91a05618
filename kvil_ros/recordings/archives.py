"""ZIP files of recordings, read within limits and without trusting the names in them."""

import shutil
import zipfile
from pathlib import Path, PurePosixPath

from kvil_ros.common.archive import parsing
from kvil_ros.common.errors import KvilError
from kvil_ros.common.limits import MAX_ZIP_BYTES, MAX_ZIP_MEMBERS

ZIP = b"PK\x03\x04"
_LITTER = "__MACOSX"  # which macOS adds to every archive


def open_zip(path: Path) -> zipfile.ZipFile:
    """Refuses one that claims too much. Python unpacks no more of a member than it claims."""
    with parsing("a ZIP file; it may be cut off"):
        archive = zipfile.ZipFile(path)
    members = archive.infolist()
    if len(members) > MAX_ZIP_MEMBERS:
        raise KvilError(f"holds {len(members)} files; the limit is {MAX_ZIP_MEMBERS}")
    if sum(member.file_size for member in members) > MAX_ZIP_BYTES:
        raise KvilError(f"unpacks to more than the limit of {MAX_ZIP_BYTES >> 30} GiB")
    # With bzip2 and LZMA, Python does not bound what a few bytes unpack to.
    if any(member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for member in members):
        raise KvilError("is compressed by another method than deflate; unpack it first")
    return archive


def read_member(archive: zipfile.ZipFile, name: str, limit: int) -> bytes:
    """A member's content, unless it has more than `limit` bytes."""
    if (size := archive.getinfo(name).file_size) > limit:
        raise KvilError(f"is larger than the limit of {limit >> 20} MiB")
    with parsing("a ZIP file"), archive.open(name) as stream:
        return stream.read(size)


def unpack(archive: zipfile.ZipFile, folder: Path) -> Path:
    """Write the files into an empty folder. Returns the innermost folder that holds them all."""
    files = {member: PurePosixPath(member.filename) for member in archive.infolist() if not member.is_dir()}
    if outside := [path for path in files.values() if path.is_absolute() or ".." in path.parts]:
        raise KvilError(f"the name {str(outside[0])!r} in it leads outside the archive")
    if sum(member.file_size for member in files) > shutil.disk_usage(folder).free:
        raise KvilError(f"{folder.parent} has no room to unpack it; set TMPDIR to another folder")
    for member, path in files.items():
        if _LITTER not in path.parts and not path.name.startswith("."):
            with parsing("a ZIP file"):
                archive.extract(member, folder)
    while len(inside := list(folder.iterdir())) == 1 and inside[0].is_dir():
        folder = inside[0]
    return folder
