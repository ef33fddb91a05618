"""The objects of a set of demonstrations, each studied once."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from kvil_ros.learning.motion.legs import Leg
from kvil_ros.learning.paths import INSTANT, Path, times_between, trace
from kvil_ros.learning.preprocessing.shapes import Category, gather
from kvil_ros.learning.segmentation.takes import Take, Visit
from kvil_ros.learning.settings import LearningSettings
from kvil_ros.skill.frames import local_frames
from kvil_ros.skill.model import Demonstration, Movement, start_of


class Cast:
    """The objects' shapes, and their motions in the demonstrations that are `used`.

    Args:
        demonstrations: All of the skill's. Stages refer to them by their indices.
        used: Those of them that are learned from.
        whole: If these are single steps, the cast of the whole demonstrations. All steps share its shapes.
    """

    def __init__(
        self,
        demonstrations: Sequence[Demonstration],
        used: Sequence[Demonstration],
        settings: LearningSettings,
        whole: "Cast | None" = None,
    ) -> None:
        self.demonstrations, self.used, self.settings, self._whole = list(demonstrations), list(used), settings, whole
        self._categories: dict[str, Category] = {}
        self._frames: dict[str, np.ndarray] = {}

    def using(self, used: Sequence[Demonstration]) -> "Cast":
        """With only some of its demonstrations."""
        return self if list(used) == self.used else Cast(self.demonstrations, used, self.settings, self._whole)

    def of_step(self, steps: Sequence[Demonstration]) -> "Cast":
        """For parts that were cut from its demonstrations, and have their names."""
        by_name = {step.name: step for step in steps}
        demonstrations = [by_name.get(one.name, one) for one in self.demonstrations]
        return Cast(demonstrations, steps, self.settings, self._whole or self)

    def _in_whole(self, name: str) -> tuple["Cast", str, list[int]]:
        """The cast that has an object's shapes, its name there, and where that has the demonstrations of this one."""
        assert self._whole is not None
        names = [one.name for one in self._whole.used]
        name = next(known for known in self._whole.used[0].movements if name in (known, start_of(known)))
        return self._whole, name, [names.index(one.name) for one in self.used]

    def category(self, name: str) -> Category:
        """An object's instances in the demonstrations that are used."""
        if name not in self._categories:
            movements = [demonstration.movements[name] for demonstration in self.used]
            if self._whole is None:
                self._categories[name] = gather(movements)
            else:
                whole, own_name, numbers = self._in_whole(name)
                known = whole.category(own_name)
                movements = [replace(own, shape=known.movements[n].shape) for own, n in zip(movements, numbers)]
                self._categories[name] = replace(known, movements=movements)
        return self._categories[name]

    def movement(self, name: str, demonstration: Demonstration) -> Movement:
        """An object in one demonstration that is used, with all of its points known."""
        return self.category(name).movements[self.used.index(demonstration)]

    def local_frames(self, name: str) -> np.ndarray:
        """(N, P, 4, 4): a frame at each point of an object's shape, for each demonstration that is used."""
        if self._whole is not None:
            whole, own_name, numbers = self._in_whole(name)
            return whole.local_frames(own_name)[numbers]
        if name not in self._frames:
            category = self.category(name)
            shapes = (movement.shape_at(movement.time[-1:])[0] for movement in category.movements)
            indices = np.arange(len(category.canonical))
            self._frames[name] = np.array([local_frames(category.canonical, shape, indices) for shape in shapes])
        return self._frames[name]

    def leg(self, slave: str, master: str, starts: Iterable[float], visits: dict[Take, Visit]) -> Leg:
        """From a time in each take to its visit."""
        paths = []
        for start, (take, visit) in zip(starts, visits.items()):
            own, end = self.movement(slave, take.demonstration), max(visit.arrives, start + INSTANT)
            rest = np.array([end]) if visit.laps else times_between(own, end, max(visit.leaves, end))
            paths.append(
                trace(own, self.movement(master, take.demonstration), start, end, None if visit.final else rest)
            )
        return self._leg(slave, master, [take.demonstration for take in visits], paths)

    def leg_between(self, slave: str, master: str, spans: Mapping[Demonstration, np.ndarray]) -> Leg:
        """Between two times in each demonstration."""
        paths = [
            trace(self.movement(slave, demonstration), self.movement(master, demonstration), span[0], span[1], span[1:])
            for demonstration, span in spans.items()
        ]
        return self._leg(slave, master, list(spans), paths)

    def _leg(self, slave: str, master: str, demonstrations: list[Demonstration], paths: list[Path]) -> Leg:
        sources = np.array([self.demonstrations.index(one) for one in demonstrations])
        frames = self.local_frames(master)[[self.used.index(one) for one in demonstrations]]
        categories = self.category(slave), self.category(master)
        return Leg(paths, sources, frames, *categories, master, self.used[0].planar, self.settings)
