"""A web page on which a user drags a box round an object, and copies the option that says so."""

import base64
from collections.abc import Sequence
from html import escape
from pathlib import Path
from string import Template

import numpy as np

from kvil_ros.common.files import write_bytes
from kvil_ros.perception.photographing import jpeg_of

_PAGE = Path(__file__).parents[2] / "data" / "pointing.html"
_WIDTH = 1920  # pixels of the picture, at most


def write_pointing_page(
    path: Path, color: np.ndarray, title: str, number: int, names: Sequence[str], unclear: str
) -> None:
    """Write the page, atomically.

    Args:
        color: (H, W, 3) RGB, the recording's first image.
        title, number: The recording's name, and its place among the demonstrations, counted from 1.
        names: The objects that can be pointed out.
        unclear: The one of those that is chosen at first.
    """
    choices = (
        f'<label><input type="radio" name="object" value="{escape(name)}"{" checked" * (name == unclear)}>'
        f" {escape(name)}</label>"
        for name in names
    )
    page = Template(_PAGE.read_text()).substitute(
        recording=escape(title),
        number=number,
        choices="\n".join(choices),
        width=color.shape[1],
        height=color.shape[0],
        picture=base64.b64encode(jpeg_of(color, _WIDTH)[0].tobytes()).decode(),
    )
    write_bytes(path, page.encode(errors="replace"))
