"""Two hands, after Bi-KVIL (Gao et al., ICRA 2024): one object leads, and the other is brought to it.

The follower's constraints are in the leader's frame, as with any target. What is new is that the leader has a motion of
its own, and that the two keep time.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import permutations

import numpy as np

from kvil_ros.documents.tracks import HAND
from kvil_ros.geometry.fit import fit_pose_robustly
from kvil_ros.geometry.patches import gap_between
from kvil_ros.geometry.rigid import invert, transform
from kvil_ros.learning.articulation.axis_fit import fit_axis
from kvil_ros.learning.paths import apart, excursion, probes_of
from kvil_ros.learning.roles import gap_at
from kvil_ros.learning.segmentation.course import Course
from kvil_ros.learning.segmentation.takes import NEAR
from kvil_ros.learning.sequence.activity import Episode, Span
from kvil_ros.skill.model import Demonstration

_DISPLACED = 0.04  # metres by which a hand that only holds something does not move it the same way every time,
_DISPLACED_ONCE = 0.1  # and by which it does not move it at all
_AT_EACH_OTHER = 0.1  # metres
_SUPPORTED = 0.015  # metres between an object and what it rests on
_TOGETHER = 0.5  # of the shorter of two motions, which must fall within the other


@dataclass(frozen=True)
class Pair:
    """Two objects that two hands move. `meetings` has, by demonstration, the span for which they are at each other."""

    leader: str
    follower: str
    meetings: dict[str, Span]


def is_moved_on_purpose(demonstrations: Sequence[Demonstration], name: str) -> bool:
    """Whether an object's motion in the recording's frame belongs to the task.

    It does not if the hand that holds it drifts, or if the camera does. Those go another way each time, and a camera
    takes everything else along.
    """
    movements = [demonstration.movements[name] for demonstration in demonstrations]
    least = _DISPLACED if len(movements) > 1 else _DISPLACED_ONCE
    if name == HAND or np.median([excursion(movement, None) for movement in movements]) < least:
        return False
    others = set.intersection(*(set(demonstration.movements) for demonstration in demonstrations)) - {name, HAND}
    if any(not any(excursion(d.movements[other], d.movements[name]) for d in demonstrations) for other in others):
        return False
    shifts, reference = [], movements[0].shape
    probes = reference[probes_of(movements[0])]
    for movement in movements:
        to_own = fit_pose_robustly(reference, movement.shape)
        moved = transform(invert(movement.poses[0] @ to_own) @ movement.poses @ to_own, probes)
        shifts.append(moved[apart(moved, probes).argmax()] - probes)
    usual = np.mean(shifts, 0)
    return bool(apart(usual, 0 * usual) > 1.5 * apart(np.array(shifts), usual).mean())


def _is_supported(demonstration: Demonstration, name: str, others: list[str], time: float) -> bool:
    """Whether an object stays where it is at a time without a hand: on the table, on another thing, or on a joint."""
    movements, moved = demonstration.movements, demonstration.movements[name]
    start, now = moved.points_at(np.array([0.0, time]))
    up = np.zeros(3) if demonstration.photo is None else demonstration.photo.up
    if up.any() and abs(np.nanmin(now @ up) - np.nanmin(start @ up)) < _SUPPORTED:
        return True
    for other in (movements[other] for other in others):
        if gap_between(other.points_at(np.array([time]))[0], now) < _SUPPORTED:
            return True
        poses, shape = invert(other.poses_at(moved.time)) @ moved.poses, moved.shape[np.isfinite(moved.shape[:, 0])]
        if gap_at(other, moved, 0.0) < NEAR and fit_axis(moved.time, poses, shape) is not None:
            return True
    return False


def _meeting(
    demonstration: Demonstration, episodes: list[Episode], leader: str, follower: str, world: str | None
) -> Span | None:
    """When the follower is at the leader, if a hand holds that away from its place then."""
    movements = demonstration.movements
    leads, follows = ([one for one in episodes if one.name == name and not one.carrier] for name in (leader, follower))
    together = any(
        lead.overlap((one.begins, one.ends)) > _TOGETHER * min(lead.ends - lead.begins, one.ends - one.begins)
        for lead in leads
        for one in follows
    )
    if not follows or not (together or len(leads) > 1):  # a leader that goes once and first has simply been put there
        return None
    course = Course.of(movements[follower], movements[world] if world else None)
    gaps = course.gaps(movements[leader])
    near = (gaps < min(gaps.min() + NEAR, _AT_EACH_OTHER)) & (course.time <= follows[-1].ends)
    if not near.any():
        return None
    time = float(course.time[np.where(near, course.from_start, -1).argmax()])
    held = Course.of(movements[leader], movements[world] if world else None)
    others = [name for name in movements if name not in (leader, follower, HAND)]
    gap = np.interp(time, course.time, gaps)
    if np.interp(time, held.time, held.from_start) < _DISPLACED:
        return None
    if any(gap_at(movements[other], movements[follower], time) < gap for other in others):
        return None
    goes_on = leads[0].begins < time < leads[-1].begins
    if not (together or goes_on) or _is_supported(demonstration, leader, others, time):
        return None
    frames = np.flatnonzero(gaps < gaps.min() + NEAR)
    return float(course.time[frames[0]]), float(course.time[frames[-1]])


def find_pair(episodes: dict[Demonstration, list[Episode]], world: str | None) -> Pair | None:
    """The two objects that most demonstrations move with two hands, if any. The one that moves less leads.

    `world` is as in `episodes_of`.
    """
    names = sorted({one.name for own in episodes.values() for one in own if not one.carrier} - {HAND})

    def travel(name: str) -> float:
        return float(np.median([excursion(d.movements[name], d.movements[world] if world else None) for d in episodes]))

    for leader, follower in permutations(sorted(names, key=travel), 2):
        spans = {d.name: _meeting(d, own, leader, follower, world) for d, own in episodes.items()}
        meetings = {name: span for name, span in spans.items() if span is not None}
        if 2 * len(meetings) > len(episodes):
            return Pair(leader, follower, meetings)
    return None
