"""The skill's own check: its reference motion from each take's start, beside what the person did.

What the skill leaves free is chosen as the person did, so only what it claims to know is compared.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from kvil_ros.geometry.fit import diameter, farthest_points, lengths
from kvil_ros.geometry.rigid import invert, rotation_from, rotation_vector_of, transform
from kvil_ros.learning.paths import INSTANT, apart, times_between, trace
from kvil_ros.learning.segmentation.itinerary import Itinerary
from kvil_ros.skill.frames import completed, local_frames, orientation, stretch
from kvil_ros.skill.model import GOAL, Demonstration, Skill, Stage
from kvil_ros.skill.words import destination, way_to

_SAMPLES = 40  # of a way, or of a lap
_MISS = 0.2  # of the master's size
_MISS_RANGE = (0.025, 0.05)  # metres
_ON_THE_WAY = 0.04  # metres, for the slave as a whole
_FREEDOM = 0.35  # of the distance from the nearer end of a way: people take different routes through free space
_LEFT_OUT, _LEFT_OUT_SHARE = 0.25, 0.3  # metres, and of the skill's ways, by which the person's may be longer
_DOUBTED_CONFIDENCE = 0.1
_SHOWN_SAMPLES = 200  # about so many of the person's poses are compared
_LAP_SAMPLES = 400  # with at most so many of the skill's
_MOSTLY = 80  # the percentile of the time for which the person must be near the skill's motion


@dataclass(frozen=True)
class Review:
    """In words, where a skill fails at least half of the takes (`doubts`), or fewer (`remarks`)."""

    doubts: list[str] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class _Fault:
    """`what` has a place for the `size` in millimetres."""

    where: str
    what: str
    size: float


def _way(stage: Stage, first: np.ndarray, last: np.ndarray, shape: np.ndarray) -> np.ndarray:
    """(S, K, 3) between two (K, 3) poses of points of `shape`, of which the first is the keypoint."""
    phase, constraint = np.linspace(0, 1, _SAMPLES), stage.constraints[0]
    before, after = orientation(shape, np.array([first, last]))
    if stage.guide is not None:
        path, turns = stage.guide.way(np.array([first[0], last[0]]), np.array([before, after]))
    else:
        shares = np.interp(phase, np.linspace(0, 1, len(stage.turning)), stage.turning)
        turns = rotation_from(np.outer(shares, rotation_vector_of(after @ before.T))) @ before
        path = first[0] + np.outer(phase, last[0] - first[0])
        if not constraint.manifold.dimension:
            path = constraint.primitive.path(phase, first[0], last[0])
    return path[:, None] + (last - last[0]) @ after @ turns.swapaxes(1, 2)


def _departure(shown: np.ndarray, made: np.ndarray) -> float:
    """The distance between two (S, K, 3) motions where it most exceeds what is allowed, or 0."""
    distances, worst = apart(shown[:, None], made), (0.0, 0.0)
    for motion, misses in ((shown, distances.min(1)), (made, distances.min(0))):
        spacing = apart(made[1:], made[:-1]).mean() + apart(shown[1:], shown[:-1]).mean()
        free = _FREEDOM * np.minimum(apart(motion, motion[0]), apart(motion, motion[-1]))
        excess = misses - _ON_THE_WAY - free - spacing / 4
        worst = max(worst, (float(excess.max()), float(misses[excess.argmax()])))
    return worst[1]


class _Replay:
    """One take, stage by stage."""

    def __init__(self, skill: Skill, slave: str, demonstration: Demonstration, is_anywhere: bool) -> None:
        self._is_anywhere = is_anywhere
        self._skill, self._slave, self._movements = skill, slave, demonstration.movements
        moved = demonstration.movements[slave]
        self._moved = replace(moved, shape=completed(skill.shapes[slave], moved.shape))
        self._probes = farthest_points(skill.shapes[slave], 8)
        self._shift = np.zeros(3)  # in the recording's frame: from the person's place to the skill's, so far
        self._length = self._left_out = 0.0

    def faults(self, stage: Stage, number: int, until: float) -> Iterator[_Fault]:
        """For the stage's `number`th take, which sets out again at the time `until`."""
        master, canonical = self._movements[stage.master], self._skill.shapes[stage.master]
        instance, (_, start, end) = completed(canonical, master.shape), stage.shown[number]
        to_local = invert(local_frames(canonical, instance, np.array([stage.frame]))[0])
        first, at_goal = stage.constraints[0], f"with the {self._slave} at {destination(self._slave, stage)}"
        indices, place = np.r_[first.keypoint, self._probes], first.positions[number]

        miss = first.manifold.nearest(place[None])[0] - place if stage.role == GOAL else np.zeros(3)
        miss = np.zeros(3) if self._is_anywhere else miss
        if lengths(miss) > np.clip(_MISS * diameter(canonical), *_MISS_RANGE):
            yield _Fault(at_goal, "it is {} mm from the person's place", float(lengths(miss)))

        path = trace(self._moved, master, start, max(end, start + INSTANT), np.array([end]))
        shown = transform(to_local, path.points_at(path.time_at(np.linspace(0, 1, _SAMPLES)), indices))
        axes = (to_local @ invert(master.poses_at(np.array([end]))[0]))[:3, :3]
        made = _way(stage, shown[0] + axes @ self._shift, shown[-1] + miss, self._skill.shapes[self._slave][indices])
        self._shift, length = axes.T @ miss, float(apart(made[1:], made[:-1]).sum())
        self._length, self._left_out = self._length + length, self._left_out + path.length - length
        if departure := _departure(shown, made):
            yield _Fault(way_to(self._slave, stage), "it is up to {} mm from what the person did", departure)
        elif self._left_out > max(_LEFT_OUT, _LEFT_OUT_SHARE * self._length):
            yield _Fault(way_to(self._slave, stage), "it leaves out {} mm of the person's motion", self._left_out)
            self._left_out = 0.0

        if until > end and stage.role == GOAL:
            there = transform(to_local, path.points_at(times_between(master, end, until), indices))
            if departure := self._departure_at(stage, there, stretch(canonical, instance)):
                yield _Fault(at_goal, "it is up to {} mm from what the person did", departure)

    @staticmethod
    def _departure_at(stage: Stage, shown: np.ndarray, proportions: np.ndarray) -> float:
        """For the person's (T, K, 3) motion while the skill dwells or repeats."""
        shown = shown[:: 1 + len(shown) // _SHOWN_SAMPLES]
        centre, made = shown.mean(0), shown.mean(0)[None]
        if (cycle := stage.cycle) is not None:
            laps = np.linspace(0, cycle.count, min(_SAMPLES * cycle.count, _LAP_SAMPLES))
            shifts, turns = cycle.at(laps)
            shifts = (shifts + np.outer(laps / cycle.count - 0.5, cycle.drift)) @ proportions.T
            made = (centre[0] + shifts)[:, None] + (centre - centre[0]) @ turns.swapaxes(1, 2)
        miss = float(np.percentile(apart(shown[:, None], made).min(1), _MOSTLY))
        return miss if miss > max(_MISS_RANGE[0], 0.5 * apart(made, centre).max()) else 0.0


def review(skill: Skill, slave: str, itinerary: Itinerary, is_anywhere: bool) -> Review:
    """Check the free motion of one slave against the takes of its itinerary.

    With `is_anywhere` its goals may lie where they suit the person, as for a cup that is held out to be filled.
    """
    stages, faults = skill.stages[slave], dict[tuple[int, str, str], dict[str, float]]()
    names = [take.name for take in itinerary.takes]
    for number, (take, last_visit) in enumerate(itinerary.stations[-1].visits.items()):
        replay = _Replay(skill, slave, take.demonstration, is_anywhere)
        times = [*(stage.shown[number, 1] for stage in stages[1:]), last_visit.leaves]
        for index, (stage, until) in enumerate(zip(stages, times)):
            for fault in replay.faults(stage, number, until):
                faults.setdefault((index, fault.where, fault.what), {})[take.name] = fault.size
    failed = len({name for sizes in faults.values() for name in sizes}) + len(itinerary.odd)
    findings = []
    for (_, where, what), sizes in faults.items():
        which = "the demonstration" + "s" * (len(names) > 1) if len(sizes) == len(names) else ", ".join(sizes)
        findings.append(
            f"The skill does not reproduce {which}: {where}, {what.format(round(1000 * max(sizes.values())))}."
        )
    return Review(doubts=findings) if 2 * failed >= len(names) + len(itinerary.odd) else Review(remarks=findings)


def _of_the_input(skill: Skill) -> Iterator[str]:
    """A skill reproduces wrong tracks as well as right ones, so the tracker's own doubts count too."""
    for demonstration in skill.demonstrations:
        if demonstration.name not in skill.left_out:
            for doubt in demonstration.doubts:
                yield f"In {demonstration.name}, {doubt}. Check it with `kvil track --video`, or take it back."


def with_doubts(skill: Skill, found: Review) -> Skill:
    """With those doubts and the tracker's, and less confidence if there are any."""
    doubts = list(dict.fromkeys([*found.doubts, *_of_the_input(skill)]))
    advice = list(dict.fromkeys([*doubts, *skill.advice, *found.remarks]))
    stages = {slave: [_doubted(stage) if doubts else stage for stage in own] for slave, own in skill.stages.items()}
    return replace(skill, stages=stages, advice=advice, doubts=doubts)


def _doubted(stage: Stage) -> Stage:
    lowered = [replace(c, confidence=min(c.confidence, _DOUBTED_CONFIDENCE)) for c in stage.constraints]
    return replace(stage, constraints=lowered)
