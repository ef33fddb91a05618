"""Listens to the controller and to perception, in a process of its own so that the disk never delays the loop."""

import time
from collections import deque
from functools import partial
from pathlib import Path

from rclpy.executors import Executor
from rclpy.node import Node
from sensor_msgs.msg import CompressedImage

from kvil_ros import msg
from kvil_ros.common.errors import KvilError
from kvil_ros.documents.executions import keep
from kvil_ros.geometry.tree import seconds
from kvil_ros.ros.nodes.recorder.episode import Episode, Image, Sample
from kvil_ros.ros.plumbing.declaring import declare
from kvil_ros.ros.plumbing.diagnostics import OK, WARN, Diagnostics
from kvil_ros.ros.plumbing.parameters import RecorderParameters
from kvil_ros.ros.plumbing.qos import NEWEST, polled, take

_PERIOD = 0.05  # seconds
_SAMPLES_BEFORE, _IMAGES_BEFORE = 20, 2  # which are two seconds, and one
_AFTER = 1.5  # seconds after the outcome, in which an arm brakes and eases off
_SILENCE = 5.0  # seconds without a state, after which the controller is taken for gone
_FRESH = 1.0  # seconds for which an observation stands


class RecorderNode(Node):
    """kvil_recorder. Its parameters are in docs/reference.md."""

    def __init__(self) -> None:
        super().__init__("kvil_recorder")
        (parameters,) = declare(self, RecorderParameters)
        self._folder, self._max_bytes = Path(parameters.folder).expanduser(), int(1e6 * parameters.max_megabytes)
        self._states = polled(self, msg.ControlState, "kvil/state", 50)
        self._outcomes = polled(self, msg.Outcome, "kvil/outcome", 50)
        self._events, self._early_events = polled(self, msg.Event, "kvil/event", 50), deque[msg.Event](maxlen=20)
        self._observations = polled(self, msg.Observation, "kvil/observation", NEWEST)
        self._snapshots = polled(self, CompressedImage, "kvil/snapshot", 5)
        self._samples: deque[Sample] = deque(maxlen=_SAMPLES_BEFORE)
        self._images: deque[Image] = deque(maxlen=_IMAGES_BEFORE)
        self._episode: Episode | None = None
        self._seen = msg.Observation()
        self._skill = self._last_file = self._problem = ""
        self._due = self._last_end = 0.0  # when the episode is written, by the wall clock; and an outcome's stamp
        self._diagnostics = Diagnostics(self, self._report)

    def tick(self, executor: Executor) -> None:
        """Take in what has arrived, and write an episode that is over."""
        time.sleep(_PERIOD)
        executor.spin_once(0)
        self._receive()
        if time.monotonic() > self._due:
            self._write("silent", "the controller fell silent: it was killed or frozen, or the link to it failed")
        self._diagnostics.update()

    def close(self, executor: Executor) -> None:
        """Write what there is of an episode."""
        self._receive()
        self._write("unknown", "the recorder was ended before the goal")

    def _receive(self) -> None:
        self._seen = take(self._observations) or self._seen
        while snapshot := take(self._snapshots):
            self._images.append((seconds(snapshot.header.stamp), bytes(snapshot.data)))
            if self._episode is not None:
                self._episode.add_image(self._images[-1])
        # The two topics are not in step, so their stamps say which came first.
        news = [one for source in (self._states, self._outcomes) for one in iter(partial(take, source), None)]
        for message in sorted(news, key=lambda one: seconds(one.header.stamp)):
            (self._take_outcome if isinstance(message, msg.Outcome) else self._take_state)(message)
        # A goal's first event may come before its first state, and its last ones after its outcome.
        self._early_events.extend(iter(partial(take, self._events), None))
        while self._early_events and self._episode is not None:
            if self._episode.outcome is not None and seconds(self._early_events[0].header.stamp) > self._last_end:
                break
            self._episode.add_event(self._early_events.popleft())

    def _take_state(self, state: msg.ControlState) -> None:
        now, self._skill = seconds(state.header.stamp), state.skill
        fresh = abs(now - seconds(self._seen.header.stamp)) < _FRESH
        sample = Sample.of(state, {one.name: one.confidence for one in self._seen.objects if fresh})
        if state.mode == "moving" and not 0 <= self._last_end - now < _FRESH:
            self._unfinished_episode(now)
            self._due = time.monotonic() + _SILENCE
        self._samples.append(sample)
        if self._episode is not None:
            self._episode.add_sample(sample)

    def _take_outcome(self, outcome: msg.Outcome) -> None:
        if outcome.cause != "busy":  # that is of a second goal, and the first goes on
            self._last_end, self._due = seconds(outcome.header.stamp), time.monotonic() + _AFTER
            self._unfinished_episode(self._last_end).outcome = outcome

    def _unfinished_episode(self, now: float) -> Episode:
        """The one that is under way, or else a new one."""
        if self._episode is not None and self._episode.outcome is not None:
            self._write()
        self._episode = self._episode or Episode(now, self._samples, self._images)
        return self._episode

    def _write(self, cause: str = "", message: str = "") -> None:
        """`cause` and `message` stand in for an outcome that was not heard."""
        episode, self._episode = self._episode, None
        if episode is None:
            return
        execution = episode.record(self._skill, self.get_parameter("use_sim_time").value, (cause, message))
        try:
            self._last_file, self._problem = str(keep(execution, self._folder, self._max_bytes)), ""
            self.get_logger().info(f"recorded {self._last_file}; `kvil report` draws it")
        except KvilError as error:
            self._problem = str(error)
            self.get_logger().error(self._problem)

    def _report(self) -> tuple[bytes, str, dict[str, object]]:
        doing = "idle" if self._episode is None else "recording"
        return WARN if self._problem else OK, self._problem or doing, {"last record": self._last_file}
