"""Following objects through a recording, with the stretches filled in during which a hand hides what it carries.

There the object is taken to move with the hand. That is dead reckoning, so it is used only if it checks out: the hand
is followed all the way, and the object is found again where the hand has brought it.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from kvil_ros.geometry.fit import fit_pose, lengths
from kvil_ros.geometry.rigid import rotation_from, rotation_vector_of, transform
from kvil_ros.perception.detection import IN_HAND, Detection
from kvil_ros.perception.tracking.grasp import LONGEST_UNSEEN, TOUCHING, Hold, touches
from kvil_ros.perception.tracking.tracker import Tracker
from kvil_ros.recordings.frame import Frame, Recording

_MAX_TURN = np.pi / 3  # radians between the ends of a stretch; nothing says when a larger turn was made
_RELEASE = 0.01  # metres by which a hand draws back when it lets go
_MOVED = 0.01  # metres; a thing that is found nearer to its old place may only have been covered
_LONGEST = 20.0  # seconds of a stretch


@dataclass(frozen=True)
class Step:
    """What a tracker gave for the frame `index`, which was taken at `time`."""

    index: int
    time: float
    found: dict[str, Detection]
    holds: dict[str, Hold]


def _pick_up(held: Sequence[Step], name: str, points: np.ndarray) -> int | None:
    """The index of the step in which the hand was slowest, on an object of (P, 3) points that had not yet left."""
    holds, times = [step.holds[name] for step in held], [step.time for step in held]
    if len(holds) < 2:
        return None
    speeds = lengths(np.diff([hold.fingers for hold in holds], axis=0)) / np.diff(times)
    on_it = [n for n, hold in enumerate(holds[:-1]) if not hold.has_left and (not n or touches(hold.fingers, points))]
    return min(on_it, key=lambda n: speeds[n], default=None)


def carried_points(steps: Sequence[Step], name: str) -> list[np.ndarray]:
    """An object's (P, 3) points in each step but the first and the last, which show it. Nothing if that is unsure."""
    before, after = steps[0].found[name].points, steps[-1].found[name].points
    held = [step for step in steps if name in step.holds]
    has_left = lengths(after - before).mean() > _MOVED or any(step.holds[name].has_left for step in held)
    if len(steps) < 3 or not has_left or (first := _pick_up(held, name, before)) is None:
        return []
    times = np.array([step.time for step in held[first:]])
    fingers = np.array([step.holds[name].fingers for step in held[first:]])
    motion = fit_pose(before, after)
    turn, slips = rotation_vector_of(motion), transform(motion, fingers[0]) - fingers
    # The hand may have put it down and gone on, before it was found.
    release = 1 + np.flatnonzero(lengths(slips[1:]) <= lengths(slips[1:]).min() + _RELEASE)[-1]
    if lengths(slips[release]) > TOUCHING or lengths(turn) > _MAX_TURN:
        return []
    if np.diff(times[: release + 1]).max() > LONGEST_UNSEEN:
        return []

    def at(time: float) -> np.ndarray:
        if not times[0] < time < times[release]:
            return before if time <= times[0] else after
        share = (time - times[0]) / (times[release] - times[0])
        hand = np.array([np.interp(time, times, axis) for axis in fingers.T])
        return (before - fingers[0]) @ rotation_from(share * turn).T + hand + share * slips[release]

    return [at(step.time) for step in steps[1:-1]]


def with_hidden_frames(
    tracker: Tracker, recording: Recording, indices: Iterable[int]
) -> Iterator[tuple[int, Frame, dict[str, Detection]]]:
    """The index, the frame and the objects for some frames of a recording, in order.

    Frames are held back while an object is unseen. Where it is filled in, it has the confidence `IN_HAND`.
    """
    waiting: list[Step] = []
    last_seen: dict[str, Step] = {}  # for each name, the step that last showed it

    for index in indices:
        frame = recording[index]
        step = Step(index, frame.time, tracker.update(frame, is_last=index == len(recording) - 1), tracker.holds)
        waiting.append(step)
        for name in list(step.found):
            if (first := last_seen.pop(name, None)) is not None:
                steps = [first, *(later for later in waiting if later.index > first.index)]
                for hidden, points in zip(steps[1:], carried_points(steps, name)):
                    hidden.found[name] = Detection(points, IN_HAND)
            if name in tracker.graspable:
                last_seen[name] = step
        last_seen = {name: first for name, first in last_seen.items() if step.time - first.time < _LONGEST}
        settled = min((first.index for first in last_seen.values()), default=index)
        while waiting and waiting[0].index <= settled:
            done = waiting.pop(0)
            yield done.index, frame if done is step else recording[done.index], done.found
    yield from ((step.index, recording[step.index], step.found) for step in waiting)
