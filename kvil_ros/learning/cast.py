"""The objects of a set of demonstrations, each studied once."""

from collections.abc import Iterable, Sequence

import numpy as np

from kvil_ros.learning.legs import Leg
from kvil_ros.learning.paths import INSTANT, times_between, trace
from kvil_ros.learning.settings import LearningSettings
from kvil_ros.learning.shapes import Category, gather
from kvil_ros.learning.takes import Take, Visit
from kvil_ros.skill.frames import local_frames
from kvil_ros.skill.model import Demonstration


class Cast:
    """`used` are those of the `demonstrations` from which the shapes are taken."""

    def __init__(
        self, demonstrations: Sequence[Demonstration], used: Sequence[Demonstration], settings: LearningSettings
    ) -> None:
        self._all, self._used, self.settings = list(demonstrations), list(used), settings
        self._categories: dict[str, Category] = {}
        self._frames: dict[str, np.ndarray] = {}

    def category(self, name: str) -> Category:
        """An object's instances in the demonstrations that are used."""
        if name not in self._categories:
            self._categories[name] = gather([demonstration.movements[name] for demonstration in self._used])
        return self._categories[name]

    def _local_frames(self, name: str) -> np.ndarray:
        if name not in self._frames:
            category = self.category(name)
            shapes = (movement.shape_at(movement.time[-1:])[0] for movement in category.movements)
            rows = np.arange(len(category.canonical))
            self._frames[name] = np.array([local_frames(category.canonical, shape, rows) for shape in shapes])
        return self._frames[name]

    def leg(self, slave: str, master: str, starts: Iterable[float], visits: dict[Take, Visit]) -> Leg:
        """From a time in each take to its visit."""
        moved, reference = self.category(slave), self.category(master)
        numbers, paths = [self._used.index(take.demonstration) for take in visits], []
        for number, start, visit in zip(numbers, starts, visits.values()):
            own, end = moved.movements[number], max(visit.arrives, start + INSTANT)
            rest = np.array([end]) if visit.laps else times_between(own, end, max(visit.leaves, end))
            paths.append(trace(own, reference.movements[number], start, end, None if visit.final else rest))
        sources = np.array([self._all.index(take.demonstration) for take in visits])
        frames = self._local_frames(master)[numbers]
        return Leg(paths, sources, frames, moved, reference, master, self._used[0].planar, self.settings)
