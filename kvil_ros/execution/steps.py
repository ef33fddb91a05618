"""Work that waits, written as generators: each `yield` lasts until the executor's next update."""

from collections.abc import Callable, Generator
from dataclasses import dataclass
from enum import Enum, auto

from kvil_ros.control.controller import Controller

Steps = Generator[None, None, None]


class Remedy(Enum):
    """What the executor does about a fault."""

    NONE = auto()  # stop and hold
    BACK_OFF = auto()  # go back to a safe pose, and stop there
    RETRY = auto()  # go back, look, and plan the rest again
    SET_DOWN = auto()  # put the load back, and stop
    REGRASP = auto()  # put the load back, and take it again


class FaultError(Exception):
    """Ends a segment. The `cause` is one from docs/safety.md, with which the goal ends unless the `remedy` helps."""

    def __init__(self, cause: str, message: str, remedy: Remedy = Remedy.NONE) -> None:
        super().__init__(message)
        self.cause, self.message, self.remedy = cause, message, remedy


@dataclass(frozen=True)
class Event:
    """For the goal's record. `kind` is check, fault, retry or verdict."""

    time: float
    kind: str
    text: str


def wait_for(controller: Controller, is_over: Callable[[], object], seconds: float) -> Generator[None, None, bool]:
    """Wait until `is_over` returns true, for at most so many `seconds` of the controller's clock.

    Returns whether it did.
    """
    deadline = controller.now + seconds
    while not is_over():
        if controller.now > deadline:
            return False
        yield
    return True


def sleep(controller: Controller, seconds: float) -> Steps:
    """Wait for so many `seconds` of the controller's clock."""
    yield from wait_for(controller, lambda: False, seconds)


def until(controller: Controller, is_over: Callable[[], object], seconds: float, cause: str, message: str) -> Steps:
    """Wait until `is_over` returns true. After so many `seconds`, raise a fault with that `cause` and `message`."""
    if not (yield from wait_for(controller, is_over, seconds)):
        raise FaultError(cause, message)
