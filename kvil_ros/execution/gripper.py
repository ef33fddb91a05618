"""Opening and closing the gripper, and knowing whether there is something in it."""

import math
from typing import Protocol

from kvil_ros.common.errors import KvilError, NotReadyError
from kvil_ros.control.controller import Controller
from kvil_ros.documents.tracks import HAND
from kvil_ros.execution.steps import FaultError, Remedy, Steps, until
from kvil_ros.geometry.fit import lengths
from kvil_ros.planning.admission import Admitted, hand_touches
from kvil_ros.planning.collision.jaws import Jaws
from kvil_ros.planning.situation import Situation
from kvil_ros.skill.model import PINCH

MOVING_SPEED, GRIPPING_SPEED = 0.1, 0.03  # m/s at which fingers part or near: in the open, and at an object
MOVING_FORCE = 20.0  # newtons, of fingers that are not meant to grip
_OPEN = 0.9  # of the largest opening
# Metres between fingers that hold nothing, and of what they cannot tell from that. A closed Robotiq 2F-85 may read
# a few counts short of its end, at 0.4 mm each.
_NOTHING, _THIN = 0.002, 0.004
_SAME_WIDTH = 0.004  # metres
_AT_THE_FINGERS = 0.03  # metres from their middle, within which an object may be held
_SAME_LOAD = 0.01  # metres by which the fingers may be wider than what they were to hold
_MAY_HOLD = (
    "the gripper may hold something: try `kvil recover`, or take that out, open it, and move it clear of the objects"
)
_TIMEOUT = 8.0  # seconds
_UNFINISHED = "the gripper does not finish: is its controller active, and does nothing block the fingers?"
_UNMOVED = "the fingers have not moved: is the gripper plugged in and activated? Its driver repeats its last position"


class Fingers(Protocol):
    """A gripper's driver. No call waits.

    Attributes:
        width: Metres between the fingers.
        busy: Whether the last command is still being carried out, or the fingers have not settled yet.
        problem: Why it cannot be used, or why the last command failed, or "".
    """

    @property
    def width(self) -> float: ...  # noqa: D102
    @property
    def busy(self) -> bool: ...  # noqa: D102
    @property
    def problem(self) -> str: ...  # noqa: D102

    def move(self, width: float, speed: float) -> None:
        """To these metres, with nothing in the way, at m/s if the driver takes a speed."""

    def grip(self, force: float) -> None:
        """Close until something resists with these newtons, and keep that up."""


class Gripper:
    """The gripper on a controller's arm. Without `fingers`, it cannot be driven.

    Attributes:
        holds: Whether something keeps the fingers apart. A sheet does not, so this is not the opposite of `is_empty`.
    """

    def __init__(self, controller: Controller, fingers: Fingers | None) -> None:
        self.holds, self._controller, self._fingers = False, controller, fingers
        self._empty_at = math.nan  # the width at which it is known to be empty

    @property
    def width(self) -> float:
        """Metres between the fingers."""
        return self._fingers.width if self._fingers else 0.0

    @property
    def is_empty(self) -> bool:
        """Whether opening it is known to drop nothing."""
        return not math.isnan(self._empty_at)

    @property
    def is_driven(self) -> bool:
        """Whether it takes commands."""
        return self._fingers is not None

    @property
    def _is_open(self) -> bool:
        return self.width > _OPEN * self._controller.settings.gripper_opening

    @property
    def _is_still_empty(self) -> bool:
        """Whether the fingers are where they were known to be empty."""
        return abs(self.width - self._empty_at) < _SAME_WIDTH

    @property
    def may_hold(self) -> bool:
        """Whether the fingers are neither open nor closed, and not known to be empty."""
        return self.width > _NOTHING and not (self._is_open or self._is_still_empty)

    def is_known_empty(self) -> None:
        """Note that the load was seen or felt to be gone, so that the gripper may be opened."""
        self.holds, self._empty_at = False, self.width

    def still_holds(self, width: float) -> bool:
        """Whether a load that was `width` metres wide is still between the fingers, after a stop or a restart.

        The fingers cannot tell a very thin load from none, so such a one is taken to be there.
        """
        if self._fingers is None:
            return True
        self.holds = _NOTHING < self.width < width + _SAME_LOAD
        if self.width <= _NOTHING and width > _THIN:
            self.is_known_empty()
        return self.holds or (self.width <= _NOTHING and width <= _THIN)

    def require_empty(self) -> None:
        """Refuse, unless opening it is known to drop nothing."""
        if not (self._is_open or self._is_still_empty):
            raise KvilError("the gripper may hold something that it does not know: take that out by hand, and open it")
        self.is_known_empty()

    def require_ready(self) -> None:
        """Refuse, unless it can take a command."""
        if self._fingers is not None and self._fingers.problem:
            raise NotReadyError(self._fingers.problem)
        if self._fingers is not None and self._fingers.busy:
            raise NotReadyError("the gripper is moving")

    def stays_as_it_is(self, goal: Admitted, now: Situation) -> bool:
        """Whether the skill is done without driving it. Refuses if opening it might drop something."""
        touches = hand_touches(goal.skill) if goal.slave == HAND else []
        if self._fingers is None and any(stage.touch and stage.touch.kind == PINCH for stage in touches):
            raise KvilError("the hand pinches something, which needs a gripper that is driven")
        if self._fingers is None or (goal.slave == HAND and not touches):
            return not touches
        if abs(now.width - self._empty_at) < _SAME_WIDTH:
            return False
        jaws, seen = Jaws(goal.settings), now.seen
        assert seen is not None
        middle = (now.tool @ jaws.placement @ jaws.middle)[:3, 3]
        near = (
            goal.slave != HAND and lengths(seen.surfaces[goal.slave] - middle).min() < _AT_THE_FINGERS + now.width / 2
        )
        if near == (now.width > _OPEN * jaws.opening):
            raise KvilError(_MAY_HOLD)
        return bool(near)

    def begin(self, as_held: bool) -> None:
        """Begin a task. With `as_held`, the gripper keeps what it has, and otherwise it is known to be empty."""
        self.holds = as_held and self.width > _THIN
        self._empty_at = math.nan if as_held else self.width

    def watch(self) -> None:
        """Raise a fault if the driver has failed."""
        if self._fingers is not None and self._fingers.problem:
            raise FaultError("gripper", self._fingers.problem)

    def watch_load(self) -> None:
        """Raise a fault if the fingers have lost what they held."""
        if self._fingers is not None and self.holds and self.width < _NOTHING:
            self.holds = False
            raise FaultError("dropped", "the fingers have closed: what they held is gone", Remedy.RETRY)

    def move(self, width: float) -> Steps:
        """Set the fingers so many metres apart, which lets go of what they hold."""
        if self._fingers is None:
            return
        held, self.holds, self._empty_at, before = self.holds, False, width, self.width
        self._fingers.move(width, GRIPPING_SPEED if held else MOVING_SPEED)
        yield from self._finish(self._fingers, giving_way=held)
        if abs(self.width - width) > 2 * _SAME_WIDTH:
            self._require_moved(before)
            raise FaultError("gripper", f"the fingers are {1000 * self.width:.0f} mm apart, not {1000 * width:.0f}")

    def close(self, width: float, force: float) -> Steps:
        """Grip with `force` newtons, and wait until the fingers have settled.

        Fingers that meet nothing are known to be empty, unless the expected `width` in metres is too thin to tell.
        """
        assert self._fingers is not None
        self._empty_at, before = math.nan, self.width
        self._fingers.grip(force)
        yield from self._finish(self._fingers, giving_way=True)
        if before > width + _SAME_LOAD:
            self._require_moved(before)
        self.holds = self.width > _NOTHING
        if not self.holds and width > _THIN:
            self._empty_at = self.width

    def close_on_anything(self) -> Steps:
        """Grip with `grip_force`. Fingers that are open must move, and others may be holding it already."""
        return self.close(0.0 if self._is_open else self.width, self._controller.settings.grip_force)

    def _require_moved(self, before: float) -> None:
        """Raise a fault if the fingers are still `before` metres apart, as with a gripper that is unplugged."""
        if abs(self.width - before) < _NOTHING:
            raise FaultError("gripper", _UNMOVED)

    def _finish(self, fingers: Fingers, giving_way: bool) -> Steps:
        """Wait until the fingers have settled.

        Fingers that close on a standing object, or open from one, also push it. With `giving_way`, the arm yields to
        that.
        """
        for _ in until(self._controller, lambda: not fingers.busy, _TIMEOUT, "gripper", _UNFINISHED):
            self.watch()
            if giving_way:
                self._controller.give_way()
            yield
        self.watch()
