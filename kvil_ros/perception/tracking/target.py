"""Which object of a category is the one that is meant, and when to look for it."""

import logging
from collections.abc import Callable
from functools import partial

import numpy as np

from kvil_ros.geometry.fit import lengths
from kvil_ros.geometry.rigid import transform
from kvil_ros.perception.detection import Detection, wait_after
from kvil_ros.perception.registration.icp import Fit
from kvil_ros.perception.registration.scene import Scene
from kvil_ros.perception.registration.search import Find, Search
from kvil_ros.perception.tracking.heading import Heading
from kvil_ros.perception.tracking.track import Track
from kvil_ros.tracks import HEADING_UNSURE

logger = logging.getLogger(__name__)

_LONGEST_WAIT = 2.0  # seconds between searches
_SECOND_LOOKS = 4  # searches that check a find of which only the shape was known, one for each quarter turn
_WELL_KNOWN = 0.5  # of `Find.recognition`
_CLEARLY_BETTER = 1.3  # times the merit, for a second look to unseat the first
_UNMOVED = 0.03  # metres
_ANOTHER = 0.4  # of the best find's merit, from which a second find is a second object


def _surface_of(fit: Fit) -> np.ndarray:
    return transform(fit.pose, fit.model.surface(fit.coefficients))


class Target:
    """The one object that is followed under a name."""

    def __init__(self, name: str, search: Search) -> None:
        self.name, self.category, self._search = name, search.category, search
        self.track: Track | None = None  # kept while the object is lost, as a hunch
        self.in_view, self._heading = False, Heading()
        self._searches, self.next_search = 0, -np.inf
        self._doubted: Find | None = None  # the find that is followed, until the second looks are over
        self._bystanders: list[np.ndarray] = []  # (3,) centres of others like it, which must not take its place

    def restart(self) -> None:
        """Count it as lost, and search for it at once."""
        self.in_view, self._searches, self.next_search = False, 0, -np.inf

    def follow(self, scene: Scene) -> None:
        """Look for it near where it was, and set `in_view`."""
        was_in_view = self.in_view
        self.in_view = self.track is not None and self.track.follow(scene, lost=not was_in_view)
        if was_in_view and not self.in_view:
            self.restart()

    def wants_search(self, time: float) -> bool:
        """Whether it is missing or in doubt, and the last search is long enough ago."""
        unsettled = self._doubted is not None and self._searches < _SECOND_LOOKS
        return (unsettled or not self.in_view) and time >= self.next_search

    def search_in(self, scene: Scene) -> Callable[[], list[Find]]:
        """The work of a search, which touches nothing here, so that another thread may do it."""
        return partial(self._search.run, scene, self._searches, self.track.hunch if self.track else None)

    def consider(self, finds: list[Find], scene: Scene, others: list[Track]) -> None:
        """Take the result of a search in `scene`. `others` are the objects in view under other names."""
        self._searches += 1
        self.next_search = scene.frame.time + wait_after(self._searches, _LONGEST_WAIT)
        finds = [
            find
            for find in finds
            if not any(find.is_part_of(other.metrics) and other.metrics.score > find.metrics.score for other in others)
            and not any(lengths(find.metrics.fit.centre - centre) < _UNMOVED for centre in self._bystanders)
        ]
        if not finds or (
            self.in_view and not (self._doubted and finds[0].merit > _CLEARLY_BETTER * self._doubted.merit)
        ):
            return
        if finds[0].recognition < _WELL_KNOWN:
            self._take(finds[0], [], scene)
            self._doubted = finds[0]
        elif self._take(finds[0], finds[1:], scene):
            column, row = scene.frame.camera.project(finds[0].metrics.fit.centre)
            logger.warning("more than one %s is in view; following the one at pixel %d,%d", self.name, column, row)

    def choose(self, scene: Scene, point: np.ndarray) -> bool:
        """Follow the object at a (3,) point in the camera's frame, if there is one of this category."""
        chosen = self._search.run(scene, 0, at=point)
        if chosen:
            self._bystanders = []
            others = [find for find in self._search.run(scene, 0) if not find.is_part_of(chosen[0].metrics)]
            self._take(chosen[0], others, scene)
        return bool(chosen)

    def _take(self, find: Find, others: list[Find], scene: Scene) -> bool:
        """Follow a find. Returns whether there are others like it."""
        self.track, self.in_view, self._doubted = Track(find, scene.frame.time), True, None
        if others := [
            other for other in others if other.merit > _ANOTHER * find.merit or other.recognition > _WELL_KNOWN
        ]:
            self._bystanders = [other.metrics.fit.centre for other in others]
        return bool(others)

    def detection(self, scene: Scene) -> Detection:
        """Of an object that is in view."""
        track, mask = self.track, np.zeros(scene.frame.depth.shape, bool)
        assert track is not None
        mask[track.window] = track.metrics.mask
        fit = track.fit.at(self._heading.applied_to(track.fit.pose)) if self.category.round else track.fit
        surface = partial(_surface_of, track.hunch)
        return Detection(fit.tracked, track.confidence if track.decided else HEADING_UNSURE, mask, surface)
