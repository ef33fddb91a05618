"""When each object of one demonstration is moved, and when it only rides on another."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from kvil_ros.documents.tracks import HAND
from kvil_ros.geometry.fit import diameter
from kvil_ros.learning.paths import apart, jitter, probes_of, relative
from kvil_ros.learning.roles import gap_at
from kvil_ros.learning.segmentation.course import runs
from kvil_ros.learning.segmentation.takes import NEAR
from kvil_ros.skill.model import Demonstration

Span = tuple[float, float]  # seconds
_PERIOD = 0.05  # seconds between the times that are compared
_WINDOW = 4  # such periods to either side, over which a motion is measured
_STILL, _JITTERS = 0.004, 4  # metres in that window, and times the tracks' jitter, under which an object rests
_LEAST_WAY, _LEAST_SHARE = 0.015, 0.08  # metres, and of its longest way: less is a nudge or a tracker's slip
_RIDING = 0.3  # of an object's motion, which is left in the frame of what carries it
_LEAST_RIDE = 0.03  # metres


@dataclass(frozen=True)
class Episode:
    """From one time to another, an object is in motion: by itself, or with a `carrier`."""

    name: str
    begins: float
    ends: float
    carrier: str = ""

    def overlap(self, span: Span) -> float:
        """The seconds that it shares with a span, or minus those between the two."""
        return min(self.ends, span[1]) - max(self.begins, span[0])


def _motion(probes: np.ndarray) -> np.ndarray:
    """(T,) metres by which (T, K, 3) points move within the window about each time."""
    frames = np.arange(len(probes))
    return apart(probes[(frames + _WINDOW).clip(max=frames[-1])], probes[(frames - _WINDOW).clip(0)])


def _extent(probes: np.ndarray) -> float:
    return float(apart(probes, probes[0]).max())


def episodes_of(demonstration: Demonstration, names: list[str], world: str | None) -> list[Episode]:
    """The motions of some objects, in the order in which they begin.

    Of two things that touch and move as one, the larger is taken to carry the smaller.

    Args:
        demonstration: Which shows them all.
        names: The objects that may move.
        world: An object that stands still, in whose frame motion is measured. With None, the camera stands still.
    """
    movements = demonstration.movements
    time = np.arange(0, max(movements[name].time[-1] for name in names) + _PERIOD, _PERIOD)
    indices = {name: probes_of(movements[name]) for name in names}
    sizes = {name: diameter(movements[name].shape[indices[name]]) for name in names}

    @cache
    def probes(name: str, frame: str | None) -> np.ndarray:
        return relative(movements[name], None if frame is None else movements[frame], time, indices[name])

    motion = {name: _motion(probes(name, world)) for name in names}
    noise = {name: max(_STILL, _JITTERS * jitter(probes(name, world))) for name in names}
    episodes = []
    for name in names:
        moves, own = motion[name] > noise[name], probes(name, world)
        for carrier in sorted(names, key=lambda other: -sizes[other]):
            if HAND in (name, carrier) or sizes[carrier] <= sizes[name]:
                continue
            together = _motion(probes(name, carrier)) < _RIDING * motion[name] + noise[name]
            for first, end in runs(moves & together & (motion[carrier] > noise[carrier] / 2)):
                touches = gap_at(movements[carrier], movements[name], time[(first + end) // 2]) < NEAR
                if touches and _extent(own[first:end]) > _LEAST_RIDE:
                    episodes.append(Episode(name, time[first], time[end - 1], carrier))
                    moves[first:end] = False
        least = max(_LEAST_WAY, _LEAST_SHARE * _extent(own), 2 * noise[name])
        spans = [(first, end) for first, end in runs(moves) if _extent(own[first:end]) > least]
        episodes += [Episode(name, time[first], time[end - 1]) for first, end in spans]
    return sorted(episodes, key=lambda episode: episode.begins)
