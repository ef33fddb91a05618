"""Progress bars on standard error, when that is a terminal."""

from collections.abc import Iterable, Iterator
from typing import TypeVar

from rich.console import Console
from rich.progress import track

Item = TypeVar("Item")


def progress(items: Iterable[Item], label: str, total: int | None = None) -> Iterator[Item]:
    console = Console(stderr=True)
    # Rich would read brackets in a user's file name as markup.
    text = label.replace("[", "\\[")
    yield from track(items, text, total, console=console) if console.is_terminal else items
