"""One step as a demonstration of its own, and the objects to which its motion may be relative.

The step is cut out in time, and the other objects are held still where the step has them. What is learned from that
then needs to know nothing of the steps before and after it.
"""

from dataclasses import dataclass, replace

import numpy as np

from kvil_ros.documents.tracks import HAND
from kvil_ros.geometry.fit import lengths
from kvil_ros.geometry.rigid import invert, transform, unit
from kvil_ros.learning.cast import Cast
from kvil_ros.learning.paths import times_between
from kvil_ros.learning.roles import gap_at
from kvil_ros.learning.segmentation.course import Course
from kvil_ros.learning.segmentation.takes import HOME
from kvil_ros.learning.sequence.activity import Episode, Span
from kvil_ros.learning.sequence.segmentation import Segment, Segmentation
from kvil_ros.skill.model import Demonstration, Movement, start_of

_REMOTENESS = 0.2  # an object that is 50 mm farther from the goal must see it vary by 10 mm less,
_REMOTE = 0.15  # up to these metres
_ALONG = 2.0  # times more, variation counts if it is along the approach,
_LAST_STRETCH = 0.025  # which is the direction of the last so many metres
_BRAKING = 0.5  # seconds before the end of a step, from which a target must be at rest


@dataclass(frozen=True, eq=False)
class IsolatedStep:
    """A step of one object.

    Attributes:
        demonstrations: The step alone, under the names and on the clocks of those that it was cut from.
        masters: The objects that the slave may be brought to, the likeliest first.
        bodies: Those on which it may have a joint.
        is_ranked: Whether the first of the `masters` has been chosen by how well it predicts the goal.
        leads: Whether it is the leader of two hands. Where it goes is then the person's choice.
        meetings: For the follower of two hands, as in `Pair`.
    """

    slave: str
    demonstrations: list[Demonstration]
    masters: list[str]
    bodies: list[str]
    riders: list[str]
    is_ranked: bool = False
    leads: bool = False
    meetings: dict[str, Span] | None = None


def during(movement: Movement, span: Span) -> Movement:
    """The part of a movement between two times."""
    time = times_between(movement, *span)
    flex = None if movement.flex is None else movement.shape_at(time) - movement.shape
    return replace(movement, time=time, poses=movement.poses_at(time), flex=flex)


def _held_outside(movement: Movement, free: Span, window: Span, world: Movement | None) -> Movement:
    """The movement in a `window` of time, at rest in the `world` before and after the span in which it is `free`."""
    cut = during(movement, window)
    time = cut.time.clip(*free)
    poses = movement.poses_at(time)
    return replace(
        cut, poses=poses if world is None else world.poses_at(cut.time) @ invert(world.poses_at(time)) @ poses
    )


def _window(demonstration: Demonstration, episodes: list[Episode], span: Span) -> Span:
    """A step's span, widened into the rests around it: halfway to the next motion, or to the recording's end."""
    earlier = [one.ends for one in episodes if one.begins < span[0] and one.overlap(span) < (one.ends - one.begins) / 2]
    later = [one.begins for one in episodes if one.ends > span[1] and one.overlap(span) < (one.ends - one.begins) / 2]
    begins = min((max(earlier) + span[0]) / 2, span[0]) if earlier else 0.0
    last = max(float(movement.time[-1]) for movement in demonstration.movements.values())
    return begins, max((min(later) + span[1]) / 2, span[1]) if later else last


def _rest(episodes: list[Episode], name: str, time: float) -> Span | None:
    """The span about a time in which an object does not move, or None if it moves then."""
    own = [one for one in episodes if one.name == name]
    if any(one.begins < time < one.ends for one in own):
        return None
    before, after = [one.ends for one in own if one.ends <= time], [one.begins for one in own if one.begins >= time]
    return max(before, default=0.0), min(after, default=np.inf)


def _goal_time(demonstration: Demonstration, slave: str) -> float:
    """The end of a step, or if the slave comes back, when it is farthest away."""
    course = Course.of(demonstration.movements[slave], demonstration.movements[start_of(slave)])
    return float(course.time[course.from_start.argmax() if course.from_start[-1] < HOME * course.span else -1])


def _approach(moved: Movement, time: float) -> np.ndarray:
    """(3,) in the recording's frame: the direction in which an object arrives where it is at a time."""
    path = transform(moved.poses_at(times_between(moved, moved.time[0], time)), moved.shape.mean(0))
    far = np.flatnonzero(lengths(path - path[-1]) > _LAST_STRETCH)
    return unit(path[-1] - path[far[-1] if len(far) else 0])


def _ranked(cast: Cast, slave: str, candidates: list[str], moved: set[str]) -> list[str]:
    """The likeliest target first: one that is near the goal, and has a local frame in which that varies little.

    Variation along the approach counts most, since that is where the slave meets a surface. A toy that is taken from a
    drawer and put on the table thus goes by the cabinet's foot, and not by the drawer, although that is nearer.
    Where nothing is near, what stays put is preferred to the objects that are `moved`.
    """
    times = {demonstration: _goal_time(demonstration, slave) for demonstration in cast.used}

    def cost(name: str) -> float:
        places, approaches, gaps = [], [], []
        for (demonstration, time), frames in zip(times.items(), cast.local_frames(name)):
            own, target, at = cast.movement(slave, demonstration), cast.movement(name, demonstration), np.array([time])
            to_local = invert(target.poses_at(at) @ frames)
            places.append(transform(to_local, own.points_at(at)[0].mean(0)))
            approaches.append(to_local[0, :3, :3] @ _approach(own, time))
            gaps.append(_REMOTE if name == start_of(slave) else min(gap_at(target, own, time), _REMOTE))
        along = np.std(np.array(places) @ unit(np.mean(approaches, 0)), 0)
        spread = (np.sqrt(np.var(places, 0).sum(1)) + _ALONG * along).min()
        gap = float(np.median(gaps))
        return float(spread) + _REMOTENESS * gap * (1.5 if name in moved and gap == _REMOTE else 1)

    return sorted(candidates, key=cost)


def isolated(
    cast: Cast, segmentation: Segmentation, segment: Segment, names: list[str], world: str | None
) -> list[IsolatedStep]:
    """The step of a segment, or for two hands the leader's and then the follower's.

    Args:
        cast: The objects of the whole demonstrations.
        segmentation: That the `segment` is part of.
        segment: To be cut out.
        names: The objects that may be targets.
        world: As in `episodes_of`.
    """
    slave, pair, leading, following = segment.slave, segment.pair, [], []
    times = {d: max(span[1] - _BRAKING, sum(span) / 2) for d, span in segment.spans.items()}
    others = [name for name in names if name != slave and name not in segment.riders]
    others = [name for name in others if pair is None or name != pair.follower]
    resting = [name for name in others if all(_rest(segmentation.episodes[d], name, t) for d, t in times.items())]
    for demonstration, span in segment.spans.items():
        episodes, movements = segmentation.episodes[demonstration], demonstration.movements
        window, still = _window(demonstration, episodes, span), movements[world] if world else None
        scene = {
            name: _held_outside(movements[name], _rest(episodes, name, times[demonstration]) or window, window, still)
            for name in resting
        }
        if HAND in movements and np.ptp(movements[HAND].time.clip(*window)):
            hand = movements[HAND]  # which is not held where it is unseen, since that would pass for a grip
            scene[HAND] = during(hand, (max(window[0], hand.time[0]), min(window[1], hand.time[-1])))
        at_first = window[0], window[0]
        own = {
            slave: during(movements[slave], window),
            start_of(slave): _held_outside(movements[slave], at_first, window, still),
        }
        if pair is not None:
            own[pair.follower] = _held_outside(movements[pair.follower], at_first, window, still)
            leader = _held_outside(movements[slave], pair.meetings[demonstration.name], window, still)
            both = {slave: leader, pair.follower: during(movements[pair.follower], window)}
            following.append(replace(demonstration, movements=scene | both))
        leading.append(replace(demonstration, movements=scene | own))

    candidates = [*resting, start_of(slave)] + ([] if pair is None else [pair.follower])
    moved = {one.slave for one in segmentation.segments} | {start_of(slave)}
    masters = _ranked(cast.of_step(leading), slave, candidates, moved)
    # Further stations are given to the nearest object, and a place where something was is near nothing.
    masters = masters[:1] + [name for name in masters[1:] if name in resting and masters[0] in resting]
    if pair is None:
        return [IsolatedStep(slave, leading, masters, resting, segment.riders, is_ranked=True)]
    return [
        IsolatedStep(slave, leading, masters, [], segment.riders, is_ranked=True, leads=True),
        IsolatedStep(pair.follower, following, [slave], [slave], [], meetings=pair.meetings),
    ]
