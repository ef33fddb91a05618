"""Which demonstrations can be compared, and which object is the master."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from kvil_ros.common.errors import KvilError, unknown
from kvil_ros.documents.tracks import HAND, same_points
from kvil_ros.geometry.fit import lengths
from kvil_ros.learning.paths import excursion, probes_of
from kvil_ros.skill.model import Demonstration, Movement

_GRASP = 0.08  # metres between a hand and what it carries
_UNDER_WAY = np.linspace(0.15, 0.85, 5)  # shares of an object's way at which a hand is looked for
_SAME_TIME = 0.3  # seconds


def common_objects(demonstrations: Sequence[Demonstration]) -> list[str]:
    """The objects of the task. Only a hand, or a bystander that perception happened on, may be absent from some."""
    first = demonstrations[0]
    names = [name for name in first.movements if all(name in d.movements for d in demonstrations)]
    from_model = max(demonstrations, key=lambda d: len(d.model_id))  # the model that extends all others, if one does
    for other in demonstrations:
        if other.planar != first.planar:
            raise KvilError(f"{other.name}: 2-D and 3-D tracks are mixed (compare {first.name})")
        if not same_points(other.model_id, from_model.model_id):
            raise KvilError(f"{other.name}: was tracked with another object model than {from_model.name}")
        for name in sorted(set(other.movements) - set(names)):
            ignorable = name == HAND or (other.model_id and not excursion(other.movements[name], None))
            if not ignorable or len(names) < 2:
                lacking = next(d for d in demonstrations if name not in d.movements)
                raise KvilError(f"{lacking.name}: the objects differ: it has no {name}, and {other.name} has")
        for name in names:
            counts = len(other.movements[name].shape), len(first.movements[name].shape)
            if counts[0] != counts[1]:
                raise KvilError(
                    f"{other.name}: the point counts differ: {name} has {counts[0]}, and {counts[1]} in {first.name}"
                )
    if len(names) < 2:
        raise KvilError(f"{first.name}: a task needs two objects, and it shows {', '.join(names) or 'none'}")
    return names


def gap_at(a: Movement, b: Movement, time: float) -> float:
    """Metres between two objects' nearest points at one time."""
    ours, theirs = (points[np.isfinite(points[:, 0])] for points in (m.points_at(np.array([time]))[0] for m in (a, b)))
    return float(KDTree(ours).query(theirs[:: 1 + len(theirs) // 100])[0].min())


def _carries(hand: Movement, load: Movement) -> bool:
    """Whether the hand is at the object for most of that object's way."""
    travelled = np.cumsum(np.r_[0, lengths(np.diff(load.points_at(load.time, probes_of(load)), axis=0)).mean(1)])
    times = np.interp(_UNDER_WAY * travelled[-1], travelled, load.time)
    seen = [time for time in times if np.abs(hand.time - time).min() < _SAME_TIME]
    return not seen or float(np.median([gap_at(hand, load, time) for time in seen])) < _GRASP


def assign_roles(demonstrations: Sequence[Demonstration], names: list[str], master: str) -> tuple[str, list[str]]:
    """The master and the slaves. Of objects that are equally still, the master is the one that is approached."""
    if master and master not in names:
        raise unknown("master", master, names)
    scenes = [demonstration.movements for demonstration in demonstrations]
    motion = {name: float(np.median([excursion(scene[name], None) for scene in scenes])) for name in names}
    moving = [name for name in names if motion[name] > min(motion.values())]
    loads = [name for name in moving if name != HAND]
    if HAND in names and master != HAND and len(names) > 2:
        carrying = [any(_carries(scene[HAND], scene[load]) for load in loads) for scene in scenes]
        names = [name for name in names if name != HAND or np.mean(carrying) < 0.5]

    def approach(name: str) -> float:
        movers = [other for other in names if other in moving]
        ends = [
            [gap_at(s[name], s[o], t) for o in movers for t in s[o].time[:: -1 - len(s[o].time) // 6]] for s in scenes
        ]
        return float(np.median([min(gaps, default=0.0) for gaps in ends]))

    stillest = [name for name in names if motion[name] == min(motion[other] for other in names)]
    master = master or (stillest[0] if len(stillest) == 1 else min(stillest, key=approach))
    slaves = [
        name
        for name in names
        if name != master
        and (motion[name] > 0 or motion[master] > 0)
        and np.mean([excursion(scene[name], scene[master]) > 0 for scene in scenes]) >= 0.5
    ]
    if not slaves:
        raise KvilError(f"{demonstrations[0].name}: nothing moves relative to the {master}")
    return master, slaves
