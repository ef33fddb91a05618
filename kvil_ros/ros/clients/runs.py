"""A goal that the controller is working on, and how it has ended."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from rclpy.action import ActionClient

from kvil_ros import action, msg
from kvil_ros.common.errors import KvilError
from kvil_ros.documents.causes import Cause
from kvil_ros.ros.clients.connection import Connection

_SILENCE = 12.0  # seconds without feedback, after which the controller is taken for gone
_GLANCE = 0.02  # seconds for which a question takes in the messages that have arrived


@dataclass(frozen=True)
class Result:
    """How an execution ended. `errors` has the final distance from each constraint, in metres."""

    success: bool
    cause: Cause
    message: str
    errors: dict[str, float]


class Run:
    """What `Client.start` returns. It is of use only while that client is open."""

    def __init__(self, connection: Connection, client: ActionClient, goal: msg.Goal, timeout: float) -> None:
        self._connection, self._feedback, self._heard = connection, action.Run.Feedback(), time.monotonic()
        self._sent = client.send_goal_async(action.Run.Goal(goal=goal), self._take_feedback)
        try:
            if not connection.spin_until(self._sent.done, timeout):
                raise KvilError("the controller did not answer; the arm may move")
            self._ended = self._sent.result().get_result_async()
        except BaseException:
            self.cancel()
            raise

    def _take_feedback(self, message: Any) -> None:
        self._feedback, self._heard = message.feedback, time.monotonic()

    @property
    def done(self) -> bool:
        """Whether it has ended. Raises a `KvilError` if the controller has fallen silent."""
        if not self._connection.spin_until(self._ended.done, _GLANCE) and time.monotonic() - self._heard > _SILENCE:
            # The program itself may have been busy, so the controller gets a moment more.
            heard = self._heard
            if not self._connection.spin_until(lambda: self._ended.done() or self._heard > heard, 1.0):
                raise KvilError(f"the controller has been silent for {_SILENCE:g} s; check the arm")
        return bool(self._ended.done())

    @property
    def progress(self) -> float:
        """From 0 to 1."""
        self._connection.spin_until(self._ended.done, _GLANCE)
        return float(self._feedback.progress)

    @property
    def phase(self) -> str:
        """approach, grasp, lift, carry, touch, release or retreat. Empty until the arm moves."""
        self._connection.spin_until(self._ended.done, _GLANCE)
        return str(self._feedback.phase)

    def cancel(self) -> None:
        """Stop the arm and hold it. `wait` then gives the cause `cancelled`, unless it had ended already."""
        if self._connection.spin_until(self._sent.done, 1.0):
            self._connection.spin_until(self._sent.result().cancel_goal_async().done, 2.0)

    def wait(self, on_progress: Callable[[float], None] | None = None) -> Result:
        """Until it has ended. Any exception meanwhile, Ctrl-C too, stops the arm."""
        told = self._feedback
        try:
            while not self.done:
                if on_progress is not None and self._feedback is not told and self._feedback.phase:
                    told = self._feedback
                    on_progress(told.progress)
        except BaseException:
            self.cancel()
            raise
        result = self._ended.result().result
        return Result(result.success, Cause(result.cause), result.message, dict(zip(result.constraints, result.errors)))
