"""Finding and reading the numbered images and the tables of a folder."""

import io
import re
from pathlib import Path

import numpy as np

from kvil_ros.common.archive import parsing, read_array
from kvil_ros.common.errors import KvilError
from kvil_ros.common.files import read_bytes, read_text
from kvil_ros.common.limits import MAX_FRAMES, MAX_RECORD_BYTES
from kvil_ros.recordings.archives import open_zip, read_member
from kvil_ros.recordings.codecs import check_size, decode_file

_FORMATS = (".png", ".jpg", ".jpeg", ".tif", ".tiff"), (".pgm", ".ppm", ".bmp"), (".npy", ".npz")
SUFFIXES = [suffix for suffixes in _FORMATS for suffix in suffixes]
COLOR_WORDS, DEPTH_WORDS = "colou?r|rgb", "depth"
_NUMBER = re.compile(r"[^\d.]*(\d+(?:\.\d+)?)(?:[._-](?:colou?r|rgb|depth|mask|seg|label))?", re.IGNORECASE)


def child(folder: Path, *names: str) -> Path | None:
    """The first of `names` that is in `folder`, in any letter case."""
    present = {path.name.lower(): path for path in sorted(folder.iterdir())}
    return next((present[name] for name in names if name in present), None)


def numbered(folder: Path, words: str = "", arrays_first: bool = False) -> dict[float, Path]:
    """The images of a folder by the number in their names, in order. Anything else is a stray file.

    With a pattern of `words`, only those whose names have one, which may also be the whole name. Where there
    are several formats, the one with most files counts. Beside arrays of depth, images are usually pictures of them.
    """
    formats: list[dict[float, Path]] = [{} for _ in _FORMATS]
    for path in sorted(folder.iterdir()):
        match, suffix = _NUMBER.fullmatch(path.stem), path.suffix.lower()
        whole = bool(words) and re.fullmatch(words, path.stem, re.IGNORECASE)
        if (match or whole) and suffix in SUFFIXES and re.search(words, path.stem, re.IGNORECASE) and path.is_file():
            own = next(files for files, suffixes in zip(formats, _FORMATS) if suffix in suffixes)
            other = own.setdefault(float(match[1]) if match else 0.0, path)
            if other is not path:
                raise KvilError(f"{folder.name}/{other.name} and {path.name} have the same frame number")
    found = max([formats[-1], *formats] if arrays_first else formats, key=len)
    if len(found) > MAX_FRAMES:
        raise KvilError(f"has {len(found)} frames; the limit is {MAX_FRAMES}")
    return dict(sorted(found.items()))


def depth_member(names: list[str]) -> str:
    """Of the names in an .npz file: the only one, or else the only one that says depth."""
    chosen = names if len(names) == 1 else [name for name in names if re.search(DEPTH_WORDS, name, re.IGNORECASE)]
    if len(chosen) != 1:
        listed = ", ".join(name.removesuffix(".npy") for name in names[:8])
        raise KvilError(f"has the arrays {listed or 'none'}; expected a single one, or one that is named depth")
    return chosen[0]


def read_image(path: Path) -> np.ndarray:
    """As `decode_file` gives it. An array loses its axes of length 1, and its colours are taken to be RGB."""
    if path.suffix.lower() == ".npz":
        with open_zip(path) as archive:
            data = read_member(archive, depth_member(archive.namelist()), MAX_RECORD_BYTES)
    else:
        data = read_bytes(path, MAX_RECORD_BYTES)
    if path.suffix.lower() not in _FORMATS[-1]:
        return decode_file(data)
    with parsing("a NumPy array"):
        pixels = read_array(io.BytesIO(data), len(data), "it").squeeze()
    if pixels.dtype.kind not in "fiub" or pixels.ndim not in (2, 3):
        raise KvilError(f"an image must be numbers of shape (H, W), not {pixels.dtype} of shape {pixels.shape}")
    check_size(*pixels.shape[1::-1])
    return np.ascontiguousarray(pixels[..., ::-1]) if pixels.shape[2:] == (3,) else pixels


def read_table(path: Path, *widths: int) -> np.ndarray:
    """Rows of numbers, all of one of those widths."""
    rows: list[list[float]] = []
    for number, line in enumerate(read_text(path).split("\n"), 1):
        words = line.partition("#")[0].replace(",", " ").split()
        try:
            row = [float(word) for word in words]
        except ValueError:
            row = [np.nan]
        if words and (len(row) not in widths or not np.isfinite(row).all()):
            raise KvilError(f"{path.name}, line {number}: expected {widths[0]} number(s), found {line.strip()[:80]!r}")
        if words:
            rows.append(row)
            widths = (len(row),)
    return np.reshape(rows, (-1, widths[0]))
