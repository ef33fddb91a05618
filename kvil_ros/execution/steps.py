"""Work that waits, written as generators: each `yield` lasts until the executor's next update."""

from collections.abc import Callable, Generator

from kvil_ros.control.controller import Controller

Steps = Generator[None, None, None]


class FaultError(Exception):
    """Ends the routine. Its arguments are a cause and a message."""


def until(controller: Controller, is_over: Callable[[], object], seconds: float, cause: str, message: str) -> Steps:
    """Wait, by the controller's clock. After `seconds`, that is a fault."""
    deadline = controller.now + seconds
    while not is_over():
        if controller.now > deadline:
            raise FaultError(cause, message)
        yield
