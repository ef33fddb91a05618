"""Progress bars on standard error, when that is a terminal."""

from collections.abc import Callable, Iterable, Iterator, Sized
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import TypeVar

from rich.console import Console
from rich.markup import escape
from rich.progress import Progress

Item = TypeVar("Item")
Listener = Callable[[str, float], None]  # takes what is being done, and the share of it that is over
_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)


@contextmanager
def reported_to(listener: Listener | None) -> Iterator[None]:
    """Within this, a listener gets the progress in place of the bars."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


@contextmanager
def share_bar(label: str) -> Iterator[Callable[[float], None]]:
    """Yields a function that takes the share that is done."""
    if (listener := _listener.get()) is not None:
        yield partial(listener, label)
        return
    console = Console(stderr=True)
    with Progress(console=console, disable=not console.is_terminal, transient=True, refresh_per_second=4) as bars:
        bar = bars.add_task(escape(label), total=1)
        yield lambda share: bars.update(bar, completed=share)


def progress(items: Iterable[Item], label: str, total: int = 0) -> Iterator[Item]:
    """The items, with a bar on a terminal. `total` is needed if they have no length."""
    total = len(items) if isinstance(items, Sized) else total
    with share_bar(label) as advance:
        for done, item in enumerate(items, 1):
            yield item
            advance(done / total)
