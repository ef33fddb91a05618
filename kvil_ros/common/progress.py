"""Progress bars on standard error, when that is a terminal."""

import sys
from collections.abc import Callable, Iterable, Iterator, Sized
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import TypeVar

from rich.console import Console, RenderableType
from rich.markup import escape
from rich.progress import Progress

Item = TypeVar("Item")
Listener = Callable[[str, float], None]  # takes what is being done, and the share of it that is over
_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)
_PATIENCE = 1.0  # seconds for which work of unknown length shows nothing, so that a quick command does not flicker


class _Display(Progress):
    """Shows the bars that have a share. While there is none, it shows a pulsing bar for work of unknown length."""

    current: "_Display | None" = None  # a terminal can have only one

    def get_renderables(self) -> Iterable[RenderableType]:
        """What rich draws at each refresh."""
        measured = [task for task in self.tasks if task.total is not None]
        yield self.make_tasks_table(measured or [task for task in self.tasks if (task.elapsed or 0) > _PATIENCE][-1:])


@contextmanager
def _display(console: Console) -> Iterator[_Display]:
    """The display that is open already, or a new one. Lines that are printed meanwhile appear above it."""
    if _Display.current is not None:
        yield _Display.current
        return
    shares_the_terminal = sys.stdout.isatty()  # output for a file or a pipe must still get there
    with _Display(console=console, transient=True, refresh_per_second=4, redirect_stdout=shares_the_terminal) as opened:
        _Display.current = opened
        try:
            yield opened
        finally:
            _Display.current = None


@contextmanager
def _bar(label: str, total: float | None) -> Iterator[Callable[[float], None]]:
    """Yields a function that takes how much of the `total` is done. With no total, the bar pulses."""
    if not (console := Console(stderr=True, soft_wrap=True)).is_interactive:
        yield lambda done: None
        return
    with _display(console) as display:
        task = display.add_task(escape(label), total=total)
        try:
            yield lambda done: display.update(task, completed=done)
        finally:
            display.remove_task(task)


@contextmanager
def reported_to(listener: Listener | None) -> Iterator[None]:
    """Within this, a listener gets the progress in place of the bars."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


@contextmanager
def busy(label: str) -> Iterator[None]:
    """Within this, a terminal shows that work goes on, whenever no other bar says how far it has got."""
    with _bar(label, None):
        yield


@contextmanager
def share_bar(label: str) -> Iterator[Callable[[float], None]]:
    """Yields a function that takes the share that is done."""
    if (listener := _listener.get()) is not None:
        yield partial(listener, label)
        return
    with _bar(label, 1) as advance:
        yield advance


def progress(items: Iterable[Item], label: str, total: int = 0) -> Iterator[Item]:
    """The items, with a bar on a terminal. `total` is needed if they have no length."""
    total = len(items) if isinstance(items, Sized) else total
    with share_bar(label) as advance:
        for done, item in enumerate(items, 1):
            yield item
            advance(done / total)
