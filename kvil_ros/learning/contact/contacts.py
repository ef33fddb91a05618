"""Where the demonstrations touch: an object presses or slides, and a hand presses or pinches."""

import numpy as np

from kvil_ros.documents.tracks import HAND
from kvil_ros.geometry.fit import lengths
from kvil_ros.geometry.patches import Surface
from kvil_ros.geometry.rigid import invert, transform, unit
from kvil_ros.learning.paths import relative, times_between
from kvil_ros.skill.frames import completed, local_frames
from kvil_ros.skill.model import GOAL, PINCH, PIVOT, PRESS, SLIDE, Skill, Stage, Touch

WRIST, THUMB, INDEX, FINGERTIPS = 0, 4, 8, [4, 8, 12, 16, 20]  # MediaPipe's landmarks
_TOUCHING = 0.006  # metres between two surfaces, which is what tracks are off by
_LIFTED = 0.015  # metres, from which a contact has ended
_FINGER = 0.008  # metres from a fingertip's landmark to its skin
_SAMPLES = 30  # of a way, evenly along it
_COARSE_POINTS = 150  # of the slave, about
_RESTING = 0.3  # seconds after an arrival that show the place
_LAST_STRETCH = 0.025  # metres of a way that give its direction
_SHORTEST_SLIDE = 0.04  # metres
_ALONG = 0.5  # the cosine between a motion and a normal: with less it slides, and with more it presses
_MOSTLY = 0.8  # of a cycle's time, which must be in contact; and the length of the mean of its normals
_ON_THE_TABLE = 0.015  # metres between the lowest points of two objects that stand on one
_CLOSING = 0.035  # metres by which the index finger's tip has neared the wrist and the thumb, in sum
_SHORTEST_PULL = 0.03  # metres


class Shown:
    """One take of a stage, from the time at which it `begins` to that at which it `arrives`, in its local frame."""

    def __init__(self, skill: Skill, slave: str, stage: Stage, take: int) -> None:
        number, self.begins, self.arrives = stage.shown[take].tolist()
        self.slave, self.stage, self.demonstration = slave, stage, skill.demonstrations[int(number)]
        canonical, self._master = skill.shapes[stage.master], self.demonstration.movements[stage.master]
        shape = completed(canonical, self._master.shape)
        self._to_local = invert(local_frames(canonical, shape, np.array([stage.frame]))[0])
        self._surface = Surface(transform(self._to_local, shape))

    @staticmethod
    def takes(skill: Skill, slave: str, stage: Stage) -> list["Shown"]:
        """All of a stage's."""
        return [Shown(skill, slave, stage, take) for take in range(len(stage.shown))]

    def points(self, time: np.ndarray) -> np.ndarray:
        """The slave's (T, P, 3), NaN for those that were never seen."""
        slave = self.demonstration.movements[self.slave]
        return transform(self._to_local, relative(slave, self._master, time, slice(None)))

    def resting(self) -> np.ndarray:
        """The slave's (P, 3) points where it has arrived."""
        return self.points(self.arrives + np.linspace(0, _RESTING, 5)).mean(0)

    def way(self, index: int) -> tuple[np.ndarray, np.ndarray]:
        """(S,) times that are evenly spread along a point's path, and its (S, 3) places then."""
        time = times_between(self.demonstration.movements[self.slave], self.begins, self.arrives)
        travelled = np.r_[0, np.cumsum(lengths(np.diff(np.nan_to_num(self.points(time)[:, index]), axis=0)))]
        time = np.interp(np.linspace(0, travelled[-1], _SAMPLES), travelled, time)
        return time, self.points(time)[:, index]

    def heading(self, index: int) -> np.ndarray:
        """(3,): the direction in which a point arrives."""
        path = self.way(index)[1]
        far = np.flatnonzero(lengths(path - path[-1]) > _LAST_STRETCH)
        return unit(path[-1] - path[far[-1] if len(far) else 0])

    def _table(self) -> tuple[np.ndarray, float] | None:
        """Its upward normal and its level along that, if a photograph tells which way is up."""
        photo = self.demonstration.photo
        if photo is None or not photo.up.any():
            return None
        up = (self._to_local @ invert(self._master.poses_at(np.array([photo.time]))[0]))[:3, :3] @ photo.up
        level, own = (self._surface.points @ up).min(), np.nanmin(self.points(np.zeros(1))[0] @ up)
        return up, float(own if abs(own - level) < _ON_THE_TABLE else level)  # the slave's own shares its errors

    def gaps(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For (T, P, 3) points: the (T,) metres to the master or the table, and the (T, 3) directions into that."""
        points = points[:, np.isfinite(points[0, :, 0])]
        coarse = points[:, :: 1 + points.shape[1] // _COARSE_POINTS]
        distances, normals = self._surface.gaps(coarse)
        frames, nearest = np.arange(len(points)), distances.argmin(1)
        gaps, into = distances[frames, nearest], normals[frames, nearest]
        into = into * np.sign(((coarse[frames, nearest] - points.mean(1)) * into).sum(1, keepdims=True))
        if (table := self._table()) is not None:
            heights = (points @ table[0]).min(1) - table[1]
            into[heights < np.maximum(gaps, _TOUCHING)], gaps = -table[0], np.minimum(gaps, heights)
        return gaps, into


def rests_on_something(takes: list[Shown]) -> bool:
    """Whether the slave ends that stage in contact."""
    return bool(np.median([take.gaps(take.resting()[None])[0][0] for take in takes]) < _TOUCHING)


def _last_contact(gaps: np.ndarray) -> int:
    """The index from which (S,) gaps are a contact to the end, or the last. Tracks are noisy, and a lift is plain."""
    near = np.flatnonzero(np.r_[True, gaps > _LIFTED])[-1]
    touching = gaps[near:] < _TOUCHING
    first = near + int(touching.argmax()) if touching.any() else len(gaps) - 1
    return first if np.mean(gaps[first:] < _TOUCHING) >= 0.5 else len(gaps) - 1


def _slide(takes: list[Shown], index: int) -> tuple[np.ndarray, float]:
    """The direction into the surface on which the way ends, and the metres for which it runs along that."""
    times, paths = zip(*(take.way(index) for take in takes))
    gaps, into = zip(*(take.gaps(take.points(time)) for take, time in zip(takes, times)))
    firsts = [_last_contact(own) for own in gaps]
    direction = unit(np.median(np.vstack([own[first:] for own, first in zip(into, firsts)]), 0))
    steps = [np.diff(path[first:], axis=0) for path, first in zip(paths, firsts)]
    return direction, float(np.median([lengths(own[np.abs(unit(own) @ direction) < _ALONG]).sum() for own in steps]))


def _laps_in_contact(takes: list[Shown], seconds: float) -> np.ndarray | None:
    """The direction into the surface on which a repeated motion of that length runs, if it does."""
    times = np.linspace(0, seconds, _SAMPLES)
    gaps, into = map(np.concatenate, zip(*(take.gaps(take.points(take.arrives + times)) for take in takes)))
    return unit(into.mean(0)) if np.minimum(np.mean(gaps < _TOUCHING), lengths(into.mean(0))) > _MOSTLY else None


def object_touch(takes: list[Shown]) -> Touch | None:
    """Of an object's stage. Turning about a point at the master, as in pouring, presses on nothing."""
    stage, first = takes[0].stage, takes[0].stage.constraints[0]
    place = first.positions.mean(0)
    if stage.cycle is not None:
        into = _laps_in_contact(takes, stage.cycle.period * stage.cycle.count)
        return None if into is None else Touch(SLIDE, into, place)
    if any(hold.kind == PIVOT for hold in stage.holds):
        return None
    into, length = _slide(takes, first.keypoint)
    if length > _SHORTEST_SLIDE:
        return Touch(SLIDE, into, place, length)
    heading = unit(np.mean([take.heading(first.keypoint) for take in takes], 0))
    presses = stage.role == GOAL and heading @ into > _ALONG and rests_on_something(takes)
    return Touch(PRESS, heading, place) if presses else None


def _pull(take: Shown) -> np.ndarray:
    """(3,): how far the hand goes while it stays closed, if it has closed at the goal.

    Fingertips that meet are mostly hidden and tracked centimetres apart, so only the change counts.
    """
    time = take.demonstration.movements[HAND].time
    time = time[time >= take.begins]
    points, since = take.points(time), np.searchsorted(time, take.arrives).clip(1, len(time) - 1)
    openness = lengths(points[:, [WRIST, THUMB]] - points[:, [INDEX]]).sum(1)
    closed = openness[since:] < np.percentile(openness[:since], 75) - _CLOSING
    if closed.mean() < 0.5:
        return np.zeros(3)
    pulls = np.nanmean(points[since:][closed] - take.resting(), 1)
    return pulls[lengths(pulls).argmax()]


def hand_touch(takes: list[Shown]) -> Touch | None:
    """Of a hand's goal."""
    resting, pull = np.array([take.resting() for take in takes]), np.median([_pull(take) for take in takes], 0)
    if lengths(pull) > _SHORTEST_PULL:
        return Touch(PINCH, unit(pull), np.median(resting[:, [THUMB, INDEX]].mean(1), 0), float(lengths(pull)))
    gaps = np.median([take.gaps(points[FINGERTIPS, None])[0] for take, points in zip(takes, resting)], 0)
    finger = FINGERTIPS[int(gaps.argmin())]
    heading = unit(np.mean([take.heading(finger) for take in takes], 0))
    touches = gaps.min() < _FINGER + _TOUCHING and heading.any()
    return Touch(PRESS, heading, np.median(resting[:, finger], 0)) if touches else None
