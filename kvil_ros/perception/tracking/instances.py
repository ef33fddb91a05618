"""Finding and following an object of which a model knows particular instances."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from kvil_ros.geometry.fit import lengths
from kvil_ros.geometry.rigid import transform
from kvil_ros.perception.detection import (
    MIN_CONFIDENCE,
    MIN_CONFIDENCE_TO_FIND,
    NEAR_ENOUGH,
    SURE,
    Detection,
    wait_after,
)
from kvil_ros.perception.models.instance import Instance
from kvil_ros.perception.picture import Picture
from kvil_ros.perception.tracking.alignment import Placement
from kvil_ros.perception.tracking.heading import Heading
from kvil_ros.perception.tracking.pursuit import Pursuit
from kvil_ros.perception.tracking.recognition import Clutter, recognise

_LONGEST_WAIT = 1.0  # seconds between searches
_COAST = 0.5  # seconds for which an instance that was lost is still expected where it was
_CLEARLY_BETTER = 1.1  # times the score, for a search to unseat what is being followed
_CLEARLY_DOUBTED = 0.15
_EARLY_SEARCHES = 2  # that check a first find, however sure, since a search may overlook a better pose

# Per sign of a placement: the value that rules it out, and the value that is beyond doubt.
# In real recordings, right poses had `shown` above 0.45 and `doubt` below 0.3, and wrong headings `doubt` above 1.
_TO_FIND = {"shown": (0.25, 0.6), "confirmed": (0.05, 0.2), "doubt": (0.5, 0.15)}
_TO_FOLLOW = {"shown": (0.05, 0.35), "confirmed": (0.01, 0.1), "doubt": (1.2, 0.3)}
_IN_ITS_PLACE = 0.6  # of an instance's size


def confidence_in(placement: Placement, followed: bool) -> float:
    """From 0 to 1, as good as the worst sign. An instance that was `followed` there may be mostly hidden."""
    signs = _TO_FOLLOW if followed else _TO_FIND
    worst = min((getattr(placement, sign) - bad) / (good - bad) for sign, (bad, good) in signs.items())
    return float(np.clip(worst, 0, 1))


def best_instance(
    instances: Sequence[Instance],
    picture: Picture,
    clutter: Clutter,
    rng: np.random.Generator,
    last: Placement | None = None,
) -> Placement | None:
    """The best placement of any of the instances, if there is one to be believed."""
    found = [
        recognise(instance, picture, clutter, rng, last.pose if last and last.instance is instance else None)
        for instance in instances
    ]
    believed = [one for one in found if one and confidence_in(one, followed=False) >= MIN_CONFIDENCE_TO_FIND]
    return max(believed, key=lambda one: one.score, default=None)


class InstanceTracker:
    """Follows whichever of `instances` is in view. `is_round` says that their heading means nothing."""

    def __init__(self, instances: Sequence[Instance], is_round: bool) -> None:
        self._instances, self._round = instances, is_round
        self._pursuit: Pursuit | None = None
        self._searches, self._next_search, self._time = 0, -np.inf, -np.inf
        self._heading = Heading()
        self._rng = np.random.default_rng(0)

    def update(self, picture: Picture, time: float, clutter_in: Callable[[Picture], Clutter]) -> Detection | None:
        """`clutter_in` is `Clutter.of`, or a cache of it that the trackers of one picture share."""
        if time < self._time:  # a recording starts again
            self._pursuit, self._searches, self._next_search = None, 0, -np.inf
        self._time = time
        best = self._follow(picture, time, clutter_in)
        settled = best is not None and self._searches >= _EARLY_SEARCHES and confidence_in(best, False) >= SURE
        if not settled and time >= self._next_search:
            best = self._search(picture, time, clutter_in(picture), best)
        if best is None or self._pursuit is None:
            return None
        self._pursuit.accept(best, picture, time)
        points = transform(self._heading.applied_to(best.pose) if self._round else best.pose, best.instance.tracked)
        surface = partial(transform, best.pose, best.instance.points)
        return Detection(points, confidence_in(best, followed=True), self._pursuit.mask, surface)

    def choose(self, picture: Picture, time: float, point: np.ndarray) -> bool:
        """Follow the instance at a (3,) point in the camera's frame, if there is one."""
        clutter = Clutter.of(picture).within(point, max(instance.size for instance in self._instances))
        found = best_instance(self._instances, picture, clutter, self._rng)
        if found is None or lengths(transform(found.pose, found.instance.points) - point).min() > NEAR_ENOUGH:
            return False
        self._pursuit, self._time, self._heading = Pursuit(found, picture, time), time, Heading()
        return True

    def _follow(self, picture: Picture, time: float, clutter_in: Callable[[Picture], Clutter]) -> Placement | None:
        pursuit = self._pursuit
        if pursuit is None or time - pursuit.time > _COAST:
            return None
        placement = pursuit.look(pursuit.last.instance, picture, time, clutter_in)
        if confidence_in(placement, followed=True) >= MIN_CONFIDENCE:
            return placement
        self._searches, self._next_search = 0, -np.inf
        return None

    def _search(self, picture: Picture, time: float, clutter: Clutter, followed: Placement | None) -> Placement | None:
        if followed is not None:  # a look-alike elsewhere must not take its place
            instance = followed.instance
            clutter = clutter.within(transform(followed.pose, instance.centre), _IN_ITS_PLACE * instance.size)
        found = best_instance(
            self._instances, picture, clutter, self._rng, self._pursuit.last if self._pursuit else None
        )
        self._searches += 1
        self._next_search = time + wait_after(self._searches, _LONGEST_WAIT)
        if found is None or (followed is not None and not self._unseats(found, followed)):
            return followed
        self._pursuit, self._searches, self._next_search = Pursuit(found, picture, time), 0, -np.inf
        return found

    def _unseats(self, found: Placement, followed: Placement) -> bool:
        """A pose that shows more of the known side always scores more, so only doubt unseats a settled one."""
        in_doubt = self._searches <= _EARLY_SEARCHES or followed.doubt > found.doubt + _CLEARLY_DOUBTED
        return in_doubt and found.score > _CLEARLY_BETTER * followed.score
