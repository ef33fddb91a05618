"""What is heard during one execution, gathered into its record."""

from collections.abc import Iterable
from dataclasses import dataclass
from datetime import datetime

import numpy as np

from kvil_ros import msg
from kvil_ros.documents.executions import Execution, RecordedEvent
from kvil_ros.geometry.tree import seconds

_MAX_SAMPLES = 18_000  # half an hour; of a longer execution the last are kept, since they show how it ended
_IMAGES = 8  # in a record: spread over it, and the last two before its end and the one after
_MOST_EVENTS, _SAME_MOMENT = 60, 1.0  # and seconds; snapshots come twice a second
_SPREAD_IMAGES = 64  # that are held meanwhile, at most


@dataclass(frozen=True)
class Sample:
    """A state of the controller, and perception's confidence in each object that it saw then."""

    time: float
    mode: str
    errors: list[float]
    lead: float
    wrench: list[float]
    confidence: dict[str, float]

    @staticmethod
    def of(state: msg.ControlState, confidence: dict[str, float]) -> "Sample":
        """With three errors, of which those that the state lacks are NaN."""
        wrench = [value for half in (state.wrench.force, state.wrench.torque) for value in (half.x, half.y, half.z)]
        errors = [*state.errors, np.nan, np.nan, np.nan][:3]
        return Sample(seconds(state.header.stamp), state.mode, errors, state.lead, wrench, confidence)


Image = tuple[float, bytes]  # its stamp, and a JPEG file


class Episode:
    """Begins at the stamp `start`, with the samples and images that came just before.

    Attributes:
        outcome: How it ended, once that is known.
    """

    def __init__(self, start: float, samples: Iterable[Sample], images: Iterable[Image]) -> None:
        self.outcome: msg.Outcome | None = None
        self._start, self._date = start, datetime.now().astimezone().isoformat(timespec="milliseconds")
        self._samples, self._images = list(samples), list(images)
        self._events: list[RecordedEvent] = []

    def add_sample(self, sample: Sample) -> None:
        """Take a newer one."""
        self._samples.append(sample)
        del self._samples[:-_MAX_SAMPLES]

    def add_image(self, image: Image) -> None:
        """Take a newer one. When there are many, the one that leaves the smallest gap goes, but none of the last."""
        self._images.append(image)
        if len(self._images) > _SPREAD_IMAGES:
            times = np.array([time for time, _ in self._images[:-_IMAGES]])
            del self._images[1 + int(np.argmin(times[2:] - times[:-2]))]

    def add_event(self, event: msg.Event) -> None:
        """Take a newer one, with the snapshot that is nearest in time."""
        time = seconds(event.header.stamp)
        then, image = min(self._images, key=lambda one: abs(one[0] - time), default=(np.inf, b""))
        image = image if abs(then - time) < _SAME_MOMENT else b""
        self._events.append(RecordedEvent(time - self._start, event.kind, event.text, np.frombuffer(image, np.uint8)))
        del self._events[:-_MOST_EVENTS]

    def _chosen_images(self, end: float) -> list[Image]:
        times = np.array([time for time, _ in self._images])
        if not len(times):
            return []
        spread = np.linspace(self._start, end, _IMAGES - 3, endpoint=False)
        rows = {*np.abs(times - spread[:, None]).argmin(1), *np.flatnonzero(times <= end)[-2:], len(times) - 1}
        return [self._images[row] for row in sorted(rows)]

    def record(self, skill: str, simulated: bool, if_unfinished: tuple[str, str]) -> Execution:
        """`if_unfinished` is the cause and the message for an episode whose outcome was never heard."""
        samples, outcome = self._samples, self.outcome
        if outcome is None:
            outcome = msg.Outcome(skill=skill, cause=if_unfinished[0], message=if_unfinished[1])
        end = seconds(outcome.header.stamp) or (samples[-1].time if samples else self._start)
        images, names = self._chosen_images(end), dict.fromkeys(name for one in samples for name in one.confidence)
        return Execution(
            skill=outcome.skill,
            date=self._date,
            simulated=simulated,
            cause=outcome.cause,
            message=outcome.message,
            final_errors={name: error for name, error in zip(outcome.constraints, outcome.errors) if error < np.inf},
            ended=end - self._start,
            time=np.array([one.time - self._start for one in samples]),
            modes=[one.mode for one in samples],
            errors=np.reshape([one.errors for one in samples], (-1, 3)),
            lead=np.array([one.lead for one in samples]),
            wrench=np.reshape([one.wrench for one in samples], (-1, 6)),
            confidence={name: np.array([one.confidence.get(name, 0.0) for one in samples]) for name in names},
            image_times=[time - self._start for time, _ in images],
            images=[np.frombuffer(data, np.uint8) for _, data in images],
            events=self._events,
        )
