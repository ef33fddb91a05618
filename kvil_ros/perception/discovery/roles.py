"""Finding the moved object and its target in one demonstration."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from kvil_ros.common.errors import KvilError
from kvil_ros.documents.tracks import HAND
from kvil_ros.geometry.fit import lengths
from kvil_ros.geometry.rigid import transform
from kvil_ros.perception.discovery import movers, targets
from kvil_ros.perception.discovery.footage import Footage
from kvil_ros.perception.discovery.hints import Hint, hinted_region
from kvil_ros.perception.discovery.kinds import Kind
from kvil_ros.perception.discovery.solids import as_one_solid
from kvil_ros.perception.discovery.things import distinct
from kvil_ros.perception.segmentation.prompts import MIN_PIXELS
from kvil_ros.perception.segmentation.proposals import SIZE_RATIO
from kvil_ros.perception.segmentation.region import Region
from kvil_ros.perception.tracking.hands import HandTracker
from kvil_ros.perception.tracking.occlusion import with_hidden_frames

_MIN_TRAVEL = 0.04  # metres
_MIN_FOLLOWED = 0.4  # the share of the frames
_LONG_TAKE = 12.0  # seconds, which a single demonstration seldom takes
_WHOLE_WAY = 0.1  # metres; a shorter way there and back may be a false start
_BACK = 0.35  # of the farthest distance from its start
_LEAVING = 0.25  # m/s, from which a hand that is seen for the last time is on its way out
_ANOTHER_KIND = 0.45  # the similarity of descriptors below which two demonstrations show different things


class UnclearError(KvilError):
    """The recording does not say which thing is `name`. A hint would, and another recording may."""

    def __init__(self, name: str, cause: str) -> None:
        super().__init__(cause)
        self.name = name


@dataclass(frozen=True)
class Clues:
    """What is known of the objects from elsewhere.

    Attributes:
        hints: By name, those that are meant for this recording.
        kinds: By name, what other recordings have shown.
        pointed_out: The names that have a hint in any recording. For those, recognition goes before guessing.
    """

    hints: Mapping[str, Hint]
    kinds: Mapping[str, Kind]
    pointed_out: frozenset[str]

    def recognised(self, name: str, footage: Footage) -> list[Region]:
        """The thing of the first frame that is of the kind which other recordings showed, if there is one."""
        if not self.kinds[name].regions:
            return []
        return self.kinds[name].tracker().regions(name, footage.first)[:1]

    def given(self, name: str, footage: Footage) -> list[Region]:
        """What the user has pointed out, here or in another recording."""
        if name in self.hints:
            return [hinted_region(self.hints[name], footage)]
        return self.recognised(name, footage) if name in self.pointed_out else []

    def check(self, name: str, region: Region) -> None:
        """Refuse a guess that is nothing like what other recordings showed under that name."""
        if name in self.hints or not (others := self.kinds[name].regions):
            return
        if not 1 / SIZE_RATIO < region.size / others[0].size < SIZE_RATIO:
            sizes = f"{1000 * region.size:.0f} mm across, and {1000 * others[0].size:.0f} mm in another recording"
            raise UnclearError(name, f"what was taken for it is {sizes}")
        if max(region.descriptor @ other.descriptor for other in others) < _ANOTHER_KIND:
            raise UnclearError(name, "what was taken for it looks like another kind of thing than in other recordings")


@dataclass(frozen=True)
class Roles:
    """Each object's mask in the first frame, the moved one's `path`, and a frame in which that is at its `goal`."""

    regions: dict[str, Region]
    path: targets.Path
    goal: int


def _first_repetition(places: Iterable[tuple[int, np.ndarray]], footage: Footage) -> tuple[targets.Path, int]:
    """Collect a path from pairs of a frame's index and (N, 3) points. Also returns how many frames it had to cover.

    A long take repeats its task, and the target shows the first time. So it is left once the object has come back.
    """
    path, times, farthest = targets.Path(), footage.recording.times, 0.0
    for index, points in places:
        path[index] = points
        distance = float(lengths(points - next(iter(path.values()))).mean())
        farthest = max(farthest, distance)
        if times[index] - times[0] > _LONG_TAKE and farthest > _WHOLE_WAY and distance < _BACK * farthest:
            return path, footage.indices.index(index) + 1
    return path, len(footage.indices)


def _path_of_hand(footage: Footage) -> targets.Path:
    """The hand's landmarks by frame, up to where it hurries out of the picture."""
    hands, frames = HandTracker(), ((index, footage.recording[index]) for index in footage.indices)
    places = (
        (index, transform(footage.to_first(frame), hand[0])) for index, frame in frames if (hand := hands.update(frame))
    )
    path, count = _first_repetition(places, footage)
    if len(path) < _MIN_FOLLOWED * count:
        raise KvilError(f"a hand is seen in only {len(path)} of {count} frames")
    # Where it leaves the image may be farther from where it was first seen than its goal is.
    indices, times = list(path), np.array(footage.recording.times)[list(path)]
    speeds = lengths(np.diff([points.mean(0) for points in path.values()], axis=0)) / np.diff(times)
    last_slow = max(np.flatnonzero(speeds < _LEAVING), default=len(speeds)) + 1
    return {index: path[index] for index in indices[: last_slow + 1]}


def _path_of(name: str, region: Region, footage: Footage) -> tuple[targets.Path, int]:
    """Track a `region` of the first frame through a recording, with a model of that one view.

    Its points are taken into the first frame's camera, and `_first_repetition` cuts them where the task begins again.
    """
    tracker = Kind(name, region).tracker()
    tracker.begin(name, region)
    steps = with_hidden_frames(tracker, footage.recording, footage.indices)
    places = ((index, transform(footage.to_first(frame), found[name].points)) for index, frame, found in steps if found)
    return _first_repetition(places, footage)


def _farthest_moved(name: str, regions: Sequence[Region], footage: Footage) -> tuple[Region, targets.Path]:
    """Of some `regions` that may be the object `name`, the one that is carried farthest, with its path."""
    cause, journeys = "nothing that moves can be told from the person", list[tuple[Region, targets.Path]]()
    for region in regions:
        if journeys and movers.far_end_of_arm(region, footage) is not None:
            break  # something that stood free has moved, and this may be an empty hand
        path, count = _path_of(name, region, footage)
        if len(path) < _MIN_FOLLOWED * count:
            cause = f"what was taken for it can be followed in only {len(path)} of {count} frames"
        elif targets.travel(path).max() < _MIN_TRAVEL:
            cause = "what was taken for it does not move"
        else:
            journeys.append((region, path))
    if not journeys:
        raise UnclearError(name, cause)
    return max(journeys, key=lambda journey: targets.travel(journey[1]).max())


def _moved(name: str, footage: Footage, clues: Clues) -> tuple[Region, targets.Path]:
    """The moved object's mask in the first frame and its path: as pointed out, by its motion, or by its looks."""
    if given := clues.given(name, footage):
        if movers.is_person(given[0], footage):
            raise UnclearError(name, "what was pointed out is part of the person")
        return _farthest_moved(name, given, footage)
    try:
        things = [as_one_solid(thing, footage, True, []) for thing in movers.candidates(footage)]
        region, path = _farthest_moved(name, distinct(things), footage)
        clues.check(name, region)
    except UnclearError:
        if not (recognised := clues.recognised(name, footage)):
            raise
        return _farthest_moved(name, recognised, footage)
    return region, path


def _target(name: str, path: targets.Path, moved: Sequence[Region], footage: Footage, clues: Clues) -> Region:
    """The target's mask in the first frame: as pointed out, or else the thing nearest to the end of the `path`.

    `moved` has the moved object's mask, unless the hand does the task. Raises an `UnclearError` if no one thing is
    nearest.
    """
    if given := clues.given(name, footage):
        return given[0]
    near = distinct([as_one_solid(one, footage, False, moved) for one in targets.candidates(path, footage, moved)])
    if len(near) > 1:
        known = clues.recognised(name, footage)
        near = [region for region in near if any(one.share_in(region.mask) > 0.5 for one in known)] or near
    if not near:
        raise UnclearError(name, "the motion ends near nothing but the table; for a task on the table, give one name")
    if len(near) > 1:
        places = " and ".join("{:.0f},{:.0f}".format(*region.box.mean(0)) for region in near[:2])
        raise UnclearError(name, f"the motion ends about as near to the things at {places}")
    try:
        clues.check(name, near[0])
    except UnclearError:  # it may be a part of the target, such as the handle that has the button
        goal = targets.Goal(path, footage)
        known = [one for one in clues.recognised(name, footage) if goal.gap(one) < targets.MAX_GAP]
        if not known:
            raise
        return known[0]
    return near[0]


def find_roles(footage: Footage, names: Sequence[str], clues: Clues) -> Roles:
    """Find the objects of one demonstration.

    `names` are the moved one's and, unless the table is the target, that one's.
    """
    regions = {}
    if names[0] == HAND:
        path = _path_of_hand(footage)
    else:
        regions[names[0]], path = _moved(names[0], footage, clues)
    for name in names[1:]:
        target = _target(name, path, list(regions.values()), footage, clues)
        for moved in regions.values():  # a pot's mask may take in the spoon that stands in it
            target = replace(target, mask=target.mask & ~moved.mask)
        if target.area < MIN_PIXELS or not target.size:
            raise UnclearError(name, f"what was taken for it is the {names[0]}")
        regions[name] = target
    return Roles(regions, path, targets.goal_frames(path)[-1])
