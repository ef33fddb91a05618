"""One demonstration, cut into its repetitions, and in each the places where the slave does something."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy.spatial import KDTree

from kvil_ros.documents.tracks import HAND
from kvil_ros.geometry.fit import lengths
from kvil_ros.learning.paths import apart, relative
from kvil_ros.learning.segmentation.course import Course, runs
from kvil_ros.learning.segmentation.laps import Laps, find_laps
from kvil_ros.skill.model import Demonstration, Movement

NEAR = 0.05  # metres between objects, one of which is at the other
_AROUND = 0.1  # and around the other
_RETREAT = 0.04  # metres that the slave must back away from an object to have left it
_TELLING_APPROACH = 0.08  # metres by which it must near the master, for the gap to tell the start from the task
HOME, _AWAY = 0.35, 0.6  # shares of the way from the start to the task
_PUT_DOWN = 0.2  # seconds of rest
_LONGEST_STROKE = 4.0  # seconds; what takes longer is a repetition, even with no rest after it
_REVERSAL = 0.55  # of `Course.reversal`: the ways in and out are at most 54 degrees apart
_SHARP_REVERSAL = 0.85  # 17 degrees
_SHARPER = 0.15  # by which another frame of a stop must beat its slowest, to be the turning point
_LONG_REST = 1.0  # seconds
_AS_DEEP = 0.003  # metres
_STOP_SHARE = 0.25  # of the span: the radius within which a stop's ways in and out are compared,
_LEAST_RADIUS = 0.02  # which is at least so many metres,
_MOST_RADIUS = 0.1  # and at most so many


@dataclass(frozen=True, eq=False)
class Visit:
    """From one time to another, the slave is at a place that may matter.

    Attributes:
        strength: Ranks the visits of one take.
        laps: If it repeats a motion there.
        final: Whether the take ends there, so that the slave arrives at some time before `arrives`.
    """

    arrives: float
    leaves: float
    strength: float = 0.0
    laps: Laps | None = None
    final: bool = False

    @property
    def seconds(self) -> float:
        """For which the slave stays."""
        return self.leaves - self.arrives

    @property
    def middle(self) -> float:
        """The time halfway through it."""
        return (self.arrives + self.leaves) / 2


@dataclass(frozen=True, eq=False)
class Take:
    """The task, shown once.

    Attributes:
        visits: Where the slave turns back, repeats a motion, or stops at an object and leaves it.
        rests: Where it stays long, which may be mere hesitation.
        returns: Whether it ends about where it began, or is taken up again for another repetition.
        closes_series: Whether it is the last of several repetitions.
    """

    name: str
    demonstration: Demonstration
    course: Course
    visits: list[Visit]
    rests: list[Visit]
    returns: bool
    closes_series: bool

    @property
    def start(self) -> float:
        """The time of its first frame."""
        return float(self.course.time[0])

    @property
    def end(self) -> Visit:
        """Its last frame, as a visit."""
        return Visit(float(self.course.time[-1]), float(self.course.time[-1]), final=True)

    @property
    def farthest(self) -> Visit:
        """The visit to where the slave is farthest from its start."""
        return Visit(*self.course.rest_at(int(self.course.from_start.argmax())))


def _slowest(course: Course, first: int, end: int) -> int:
    return first + int(course.speed[first:end].argmin())


def _repetitions(course: Course, gaps: np.ndarray, others: list[np.ndarray]) -> list[int]:
    """The frames at which one repetition ends and the next begins. The gaps are to the master, and to the others."""
    outward, approach = course.from_start / (course.span + 1e-12), gaps[0] - gaps.min()
    progress = (gaps[0] - gaps) / approach if approach > _TELLING_APPROACH else outward
    at_home = (progress < HOME) & ((outward < HOME) | (np.min([np.inf + gaps, *others], 0) > NEAR))
    cuts = []
    for (began, left), (again, _) in pairwise(runs(progress > _AWAY)):
        stops = [_slowest(course, *stop) for stop in course.stops if left <= stop[0] and stop[1] <= again]
        rests = {frame: np.ptp(course.rest_at(frame)) for frame in stops if at_home[frame]}
        lasted = course.time[again] - course.time[began]
        if rests and (max(rests.values()) >= _PUT_DOWN or lasted > _LONGEST_STROKE):
            cuts.append(max(rests, key=rests.__getitem__))
    return cuts


def _before_retreat(course: Course, master: Movement) -> int:
    """The last frame of a hand at an object, if it then backs away."""
    points = relative(course.slave, master, course.time, np.isfinite(course.slave.shape[:, 0]))
    gaps = KDTree(master.shape[np.isfinite(master.shape[:, 0])]).query(points)[0].min(1)
    if min(gaps[0], gaps[-1]) < gaps.min() + _RETREAT:
        return len(gaps) - 1
    near = np.flatnonzero(gaps < gaps.min() + _RETREAT / 2)
    # It turns round, or dwells, where it is farthest from both its first and its last place.
    depth = apart(points[near], points[0]) + apart(points[near], points[-1])
    return int(near[depth > depth.max() - _AS_DEEP][-1])


def _stops(course: Course) -> list[Visit]:
    """Those away from both ends, with how sharply the slave turns back as their strength."""
    radius, found = float(np.clip(_STOP_SHARE * course.span, _LEAST_RADIUS, _MOST_RADIUS)), list[Visit]()
    for first, end in course.stops:
        if first == 0 or end == len(course.time):
            continue
        frames = range(first, end, 1 + (end - first) // 8)
        reversals = np.array([course.reversal(frame, radius) for frame in frames])
        frame = _slowest(course, first, end)
        if reversals.max() > max(_REVERSAL, course.reversal(frame, radius) + _SHARPER):
            frame = frames[reversals.argmax()]
        distances = apart(course.probes, course.probes[frame])
        if min(distances[:frame].max(), distances[frame:].max()) < radius:
            continue
        visit = Visit(*course.rest_at(frame), reversals.max())
        since = np.searchsorted(course.time, found[-1].leaves) if found else 0
        if found and distances[since:frame].max(initial=0) < radius / 2:  # the same place, corrected a little
            earlier = found.pop()
            visit = Visit(earlier.arrives, max(earlier.leaves, visit.leaves), max(earlier.strength, visit.strength))
        found.append(visit)
    return found


def _overlap(visit: Visit, begins: float, ends: float, margin: float) -> bool:
    return visit.arrives < ends + margin and visit.leaves > begins - margin


def _turning_points(course: Course, stops: list[Visit], gaps: list[np.ndarray]) -> list[Visit]:
    """Where the slave turns back at an object. A sharp corner in free space is only part of a way."""
    nearest = np.min(gaps, 0)
    turns = {stop: np.interp(stop.middle, course.time, nearest) for stop in stops if stop.strength > _REVERSAL}
    return [stop for stop, gap in turns.items() if gap < min(nearest[-1], *turns.values()) + _AROUND]


def _at_objects(course: Course, stops: list[Visit], gaps: list[np.ndarray]) -> list[Visit]:
    """The longest stop each time that the slave nears an object and leaves it again."""
    found = []
    for gap in (gap for gap in gaps if gap.min() < _AROUND):
        for first, end in runs(gap < gap.min() + _RETREAT):
            if first > 0 and end < len(gap):
                there = [stop for stop in stops if _overlap(stop, course.time[first], course.time[end], 0)]
                found += sorted(there, key=lambda stop: stop.seconds)[-1:]
    return found


def _stays(course: Course, earlier: Visit, later: Visit) -> bool:
    """Whether some point of the slave remains in one place from one visit to the other."""
    first, last = np.searchsorted(course.time, [earlier.leaves, later.arrives]).clip(max=len(course.time) - 1)
    return first >= last or bool(lengths(course.probes[first : last + 1] - course.probes[first]).max(0).min() < NEAR)


def _visits(course: Course, stops: list[Visit], gaps: list[np.ndarray]) -> list[Visit]:
    spells = find_laps(course)
    cycles = [Visit(laps.time[0], laps.time[-1], 1 + laps.count, laps) for laps in spells]
    around = [(laps.time[0], laps.time[-1], np.ptp(laps.time) / laps.count) for laps in spells]
    places = {*_turning_points(course, stops, gaps), *_at_objects(course, stops, gaps)}
    places = {stop for stop in places if not any(_overlap(stop, *spell) for spell in around)}
    end = Visit(course.time[-1], course.time[-1], _SHARP_REVERSAL)
    # Arriving, tipping and leaving are one visit, which is where the slave turns back most sharply.
    groups: list[list[Visit]] = []
    for visit in sorted([*places, end], key=lambda visit: visit.arrives):
        if groups and _stays(course, groups[-1][-1], visit):
            groups[-1].append(visit)
        else:
            groups.append([visit])
    chosen = [
        visit
        for group in groups
        for visit in group
        if visit is not end and visit.strength >= min(_SHARP_REVERSAL, max(other.strength for other in group))
    ]
    return sorted(cycles + chosen, key=lambda visit: visit.arrives)


def takes_of(demonstration: Demonstration, slave: str, master: str, others: list[str]) -> list[Take]:
    """`others` are the further objects that the slave may be brought to."""
    movements = demonstration.movements
    whole = Course.of(movements[slave], movements[master])
    gaps = [whole.gaps(movements[name]) for name in (master, *others)]
    cuts, takes = [0, *_repetitions(whole, gaps[0], gaps[1:]), len(whole.time) - 1], list[Take]()
    for first, last in pairwise(cuts):
        course = whole.part(first, last)
        returns = last < cuts[-1] or course.from_start[-1] < HOME * course.span
        if slave == HAND:  # which is put down nowhere
            touched = [name for name, gap in zip(others, gaps[1:]) if gap[first:last].min() < NEAR]
            last = first + max(1, *(_before_retreat(course, movements[name]) for name in (master, *touched)))
            course, returns = whole.part(first, last), False
        stops = _stops(course)
        visits = _visits(course, stops, [gap[first : last + 1] for gap in gaps])
        rests = [stop for stop in stops if stop.seconds >= _LONG_REST and stop not in visits]
        name = f"{demonstration.name}, repetition {len(takes) + 1}" if len(cuts) > 2 else demonstration.name
        takes.append(Take(name, demonstration, course, visits, rests, returns, False))
    return [*takes[:-1], replace(takes[-1], closes_series=len(takes) > 1)]
