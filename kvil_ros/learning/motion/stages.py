"""One slave's itinerary as stages: the ways between its stations, and what it does at each."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from kvil_ros.geometry.fit import farthest_points
from kvil_ros.learning.cast import Cast
from kvil_ros.learning.constraints.anchor import find_anchor, flat_manifold
from kvil_ros.learning.constraints.evidence import Finding, Moment
from kvil_ros.learning.constraints.selection import select
from kvil_ros.learning.constraints.steadiness import allowing_for_the_hand
from kvil_ros.learning.constraints.via import find_via_phases
from kvil_ros.learning.motion.cycles import fit_cycle
from kvil_ros.learning.motion.holds import Turning
from kvil_ros.learning.motion.legs import Leg, needs_guide
from kvil_ros.learning.paths import PROBES
from kvil_ros.learning.segmentation.itinerary import Itinerary, Station
from kvil_ros.skill.frames import stretch
from kvil_ros.skill.model import ARRIVAL, BACK, DEPARTURE, GOAL, PIVOT, VIA, Hold, Stage

_AT_THE_CONTACT = 0.15  # of the slave's size, by which a pivot may be farther from the master than its nearest point
_OFF_CENTRE = 0.2  # of a repeated motion's radius, by which its middle varies
SHORTEST_DWELL = 0.2  # seconds
_SHORTEST_WAY = 0.02  # of a leg
_GAP_TIMES = 40  # about so many times of a spell show its clearance


def _moment_at(leg: Leg, station: Station) -> Moment:
    """Where the slave rests, or its mean pose in a repeated motion."""
    if station.repeats:
        spells = zip(leg.paths, (visit.laps for visit in station.visits.values() if visit.laps))
        weights = np.array([laps.fit(path.points_at(laps.time)) for path, laps in spells])
        swing = float(np.sqrt((weights[:, 2:] ** 2).sum((1, 3)) / 2).min(1).mean())  # of the stillest point
        moment = leg.moment_of(weights[:, 0])
        moment = replace(moment, tolerance=max(moment.tolerance, _OFF_CENTRE * swing))
    else:
        moment = leg.moment(np.ones(len(leg.paths)))
    return allowing_for_the_hand(moment, leg.settings)


def is_anchored(cast: Cast, slave: str, station: Station) -> bool:
    """Whether one point of the slave is in the same place in all of a station's visits."""
    leg = cast.leg(slave, station.master, (take.start for take in station.visits), station.visits)
    moment = _moment_at(leg, station)
    anchor = find_anchor(moment, moment.tolerance)
    return anchor is not None and anchor[1].type == "p2p"


class SlaveStudy:
    """All takes of one slave."""

    def __init__(self, cast: Cast, slave: str, itinerary: Itinerary) -> None:
        self.cast, self.slave, self.itinerary = cast, slave, itinerary
        takes, stations = itinerary.takes, itinerary.stations
        # When each take sets out for each station, and for its way back.
        self._starts = [np.array([take.start for take in takes])]
        self._starts += [np.array([visit.leaves for visit in station.visits.values()]) for station in stations]
        self._legs = [cast.leg(slave, s.master, starts, s.visits) for s, starts in zip(stations, self._starts)]
        self._ways_on = [station.visits for station in stations[1:]]
        self._ways_on += [{take: take.end for take in takes}] * itinerary.goes_back
        self._none, self._whole = np.zeros(len(takes)), np.ones(len(takes))

    @cached_property
    def goals(self) -> list[Moment]:
        """One per station."""
        return [_moment_at(*pair) for pair in zip(self._legs, self.itinerary.stations)]

    def stages(self) -> list[Stage]:
        """The way to each station and on from it, in order."""
        stages, starts = list[Stage](), self._starts[0]
        for index, station in enumerate(self.itinerary.stations):
            leg = self._legs[index]
            if not np.array_equal(starts, self._starts[index]):
                leg = self.cast.leg(self.slave, station.master, starts, station.visits)
            goal, goes_on = self.goals[index], index < len(self._ways_on)
            found = select(self._with_pivot(leg, goal) if goes_on else goal, insist=True)
            assert found is not None
            frame, findings = found
            stages += self._to_station(leg, station, goal, frame, findings)
            if not goes_on:
                break
            starts = self._starts[index + 1]
            stages[-1] = replace(stages[-1], dwell=_dwell(station))
            away = self.cast.leg(self.slave, station.master, starts, self._ways_on[index])
            begun = self._none
            if not station.repeats and (pivot := self._pivot(away, findings[0], leaving=True)):
                begun = np.minimum(pivot[0], 1 - _SHORTEST_WAY)
                departure = self._passage(DEPARTURE, away, frame, findings[0], self._none, begun)
                stages.append(replace(departure, holds=[pivot[1]]))
                starts = away.times(begun)
            if station is self.itinerary.stations[-1]:
                stages.append(self._passage(BACK, away, frame, findings[0], begun, self._whole))
        return _finished(stages)

    def _with_pivot(self, leg: Leg, goal: Moment) -> Moment:
        """If the slave turns about a point at the contact, that tells the keypoint even from one demonstration."""
        turning = Turning.of(leg.paths, goal.slave.canonical, np.arange(len(goal.slave.canonical)), leaving=False)
        clearance = goal.spreads.clearance
        near = goal.slave.trusted & (clearance <= clearance.min() + _AT_THE_CONTACT * goal.slave.size)
        index = int(np.where(near, turning.gains.mean(0), -np.inf).argmax())
        return goal.revised(strays=turning.strays(index, False)) if turning.is_pivot(index, goal.slave.size) else goal

    def _pivot(self, leg: Leg, first: Finding, leaving: bool) -> tuple[np.ndarray, Hold] | None:
        """The (N,) phases at which the slave begins, or ceases, to turn about its first keypoint."""
        turning = Turning.of(leg.paths, leg.slave.canonical, np.array([first.keypoint]), leaving)
        if not turning.is_pivot(0, leg.slave.size):
            return None
        return turning.phases[:, 0], Hold(PIVOT, float(turning.strays(0, leaving)[0]))

    def _passage(self, role: str, leg: Leg, frame: int, first: Finding, starts: np.ndarray, ends: np.ndarray) -> Stage:
        """To wherever the first keypoint of a station was on average, before or after it."""
        moment = leg.moment(ends)
        place = replace(first, type="p2p", manifold=flat_manifold(moment.local(frame)[:, first.keypoint], 0))
        return leg.stage(role, moment, frame, [place], starts, ends)

    def _to_station(self, leg: Leg, station: Station, goal: Moment, frame: int, findings: list[Finding]) -> list[Stage]:
        if station.repeats:
            return [self._repeating(leg, station, leg.stage(GOAL, goal, frame, findings, self._none, self._whole))]
        if pivot := self._pivot(leg, findings[0], leaving=False):
            begun = pivot[0] if pivot[0].min() > _SHORTEST_WAY else self._none
            turn = replace(leg.stage(GOAL, goal, frame, findings, begun, self._whole), holds=[pivot[1]])
            return [self._passage(ARRIVAL, leg, frame, findings[0], self._none, begun), turn] if begun.any() else [turn]
        stages, before = [], self._none
        for phases in find_via_phases(leg.paths, goal, frame, findings[0], self.cast.settings.time_steps):
            moment = leg.moment(phases)
            if (found := select(moment, insist=False)) is not None:
                stages.append(leg.stage(VIA, moment, *found, before, phases))
                before = phases
        return [*stages, leg.stage(GOAL, goal, frame, findings, before, self._whole)]

    def _repeating(self, leg: Leg, station: Station, stage: Stage) -> Stage:
        spells, shape = [visit.laps for visit in station.visits.values() if visit.laps], leg.slave.canonical
        indices = np.r_[stage.constraints[0].keypoint, farthest_points(shape, PROBES)]
        points = [path.points_at(laps.time, indices) for path, laps in zip(leg.paths, spells)]
        stretches = np.array([stretch(leg.master.canonical, path.master.shape) for path in leg.paths])
        cycle = fit_cycle(spells, points, leg.frames[:, stage.frame], stretches, shape[indices])
        clearance = min(
            stage.clearance, leg.least_gap([laps.time[:: 1 + len(laps.time) // _GAP_TIMES] for laps in spells])
        )
        length = cycle.count * float(np.linalg.norm(np.diff(cycle.shifts, axis=0), axis=1).sum())
        return replace(stage, cycle=cycle, clearance=clearance, phase=stage.phase + length)


def _dwell(station: Station) -> float:
    seconds = float(np.median([visit.seconds for visit in station.visits.values()]))
    return seconds if seconds >= SHORTEST_DWELL and not station.repeats else 0.0


def _finished(stages: list[Stage]) -> list[Stage]:
    """With phases in place of the ways' lengths. One plain way to one goal is left to the keypoints' primitives."""
    behind = np.cumsum([stage.phase + 1e-9 for stage in stages])
    plain = all(stage.role == VIA for stage in stages[:-1]) and stages[-1].cycle is None
    plain = plain and not any(map(needs_guide, stages))
    return [
        replace(stage, phase=float(length / behind[-1]), guide=None if plain else stage.guide)
        for stage, length in zip(stages, behind)
    ]
