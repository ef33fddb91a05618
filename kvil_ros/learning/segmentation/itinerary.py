"""The places that all takes visit, in their order, and whether the slave is put back after them."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from statistics import median_low

import numpy as np

from kvil_ros.learning.paths import apart
from kvil_ros.learning.roles import gap_at
from kvil_ros.learning.segmentation.takes import NEAR, Take, Visit

Visits = dict[Take, Visit]
_CLEARLY_NEARER = 0.02  # metres by which another object must be nearer than the master, to take its place
_WITNESSES = 3  # fewer takes meet in one place by chance


@dataclass(frozen=True, eq=False)
class Station:
    """One visit per take to the object `master`, from which the slave is then `gap` metres away."""

    visits: Visits
    master: str
    gap: float

    @property
    def repeats(self) -> bool:
        """Whether every take repeats a motion there."""
        return all(visit.laps is not None for visit in self.visits.values())


@dataclass(frozen=True, eq=False)
class Itinerary:
    """`odd` names the takes that do not follow it, with the reason."""

    stations: list[Station]
    goes_back: bool
    odd: dict[str, str]
    advice: list[str]

    @property
    def takes(self) -> list[Take]:
        """Those that follow it."""
        return list(self.stations[0].visits)


def _strongest(visits: list[Visit], count: int) -> list[Visit]:
    return sorted(sorted(visits, key=lambda visit: -visit.strength)[:count], key=lambda visit: visit.arrives)


def _places(take: Take) -> list[Visit]:
    """Its visits. One that returns has been somewhere."""
    return take.visits or ([take.farthest] if take.returns else [])


def _up_to_the_goal(take: Take) -> list[Visit]:
    """Its places and its end, unless that is the start again or the last of them."""
    places, course = _places(take), take.course
    afterwards = course.probes[course.time >= min(places[-1].leaves, course.time[-1])] if places else None
    stays = afterwards is not None and apart(afterwards, afterwards[0]).max() < NEAR
    return places if take.returns or stays else [*places, take.end]


def _agreed(shown: dict[Take, list[Visit]], keep_last: bool) -> tuple[list[Visits], dict[str, str]]:
    """As many visits as most takes have, and the takes that have too few or other kinds."""
    count = max(median_low(map(len, shown.values())), 1)
    chosen = {
        take: [*_strongest(visits[:-1], count - 1), visits[-1]] if keep_last else _strongest(visits, count)
        for take, visits in shown.items()
        if len(visits) >= count
    }
    kinds = {take: tuple(visit.laps is None for visit in visits) for take, visits in chosen.items()}
    usual, votes = Counter(kinds.values()).most_common(1)[0]
    if 2 * votes > len(shown):
        chosen = {take: visits for take, visits in chosen.items() if kinds[take] == usual}
    odd = {take.name: "it does not show the steps that the others do" for take in shown if take not in chosen}
    return [dict(zip(chosen, visits)) for visits in zip(*chosen.values())], odd


@dataclass(frozen=True)
class Surveyor:
    """Finds one slave's itinerary.

    Attributes:
        masters: The objects that it may be brought to, the skill's master first.
        is_anchored: Whether one point of the slave is in the same place in all of a station's visits.
        ends_at_first: Whether the first of the `masters` is known to be that of the slave's last place, however far.
    """

    slave: str
    masters: list[str]
    is_anchored: Callable[[Station], bool]
    ends_at_first: bool = False

    def itinerary(self, takes: list[Take]) -> Itinerary:
        """What most of the takes agree on."""
        goes_back = self._goes_back(takes)
        shown = {take: _places(take) if goes_back else _up_to_the_goal(take) for take in takes}
        visits, odd = _agreed(shown, keep_last=not goes_back)
        stations = [self._station(each) for each in visits]
        stations += self._waits(stations, len(stations) + goes_back)
        stations.sort(key=lambda station: next(iter(station.visits.values())).arrives)
        if self.ends_at_first and not goes_back:
            stations[-1] = replace(stations[-1], master=self.masters[0])
        unused = not goes_back and any(take.returns for take in takes)
        advice = [f"The {self.slave} is not put back, since that was not shown every time."] * unused
        return Itinerary(stations, goes_back, odd, advice)

    def _station(self, visits: Visits) -> Station:
        """At the object that is nearest."""
        scenes = [(take.demonstration.movements, visit.middle) for take, visit in visits.items()]
        gaps = {
            name: float(np.median([gap_at(scene[name], scene[self.slave], time) for scene, time in scenes]))
            for name in self.masters
        }
        master = min(gaps, key=lambda name: gaps[name] + _CLEARLY_NEARER * (name != self.masters[0]))
        return Station(visits, master, gaps[master])

    def _is_deliberate(self, station: Station) -> bool:
        return len(station.visits) >= _WITNESSES and self.is_anchored(station)

    def _ends_elsewhere(self, take: Take) -> bool:
        """Whether the slave is taken away from what it was brought to."""
        gaps = [self._station({take: visit}).gap for visit in (*take.visits, take.end)] if take.visits else [0.0]
        return gaps[-1] > min(gaps) + NEAR

    def _goes_back(self, takes: list[Take]) -> bool:
        leaving = [take for take in takes if take.returns or self._ends_elsewhere(take)]
        # In a series that ends at the goal, the ways back only prepared the next repetition.
        if 2 * len(leaving) <= len(takes) or any(take.closes_series and take not in leaving for take in takes):
            return False
        if any(take.returns for take in takes):
            return True
        return not self._is_deliberate(self._station({take: take.end for take in takes}))

    def _waits(self, stations: list[Station], legs: int) -> list[Station]:
        """Long rests that all takes make in one place, between the same stations."""
        found = []
        for leg in range(legs):
            rests = {
                take: [r for r in take.rests if sum(s.visits[take].arrives <= r.arrives for s in stations) == leg]
                for take in stations[0].visits
            }
            if all(rests.values()):
                found.append(self._station({take: max(own, key=lambda r: r.seconds) for take, own in rests.items()}))
        return [station for station in found if self._is_deliberate(station)]
