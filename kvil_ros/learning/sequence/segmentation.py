"""Cut the demonstrations into the steps that they share. In a step one object is moved, or two by two hands."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from kvil_ros.documents.tracks import HAND
from kvil_ros.geometry.fit import diameter
from kvil_ros.learning.roles import gap_at
from kvil_ros.learning.segmentation.takes import NEAR
from kvil_ros.learning.sequence.activity import Episode, Span, episodes_of
from kvil_ros.learning.sequence.bimanual import Pair, find_pair
from kvil_ros.skill.model import Demonstration

Label = tuple[str, int]  # an object, and how many of its steps came before
ODD_STEPS = "it does not show the steps that the others do"
_ALL_THE_WAY = 0.7  # of the time for which a carrier moves; a rider near a hinge is slow to show its motion


@dataclass(frozen=True, eq=False)
class Segment:
    """One step, as the demonstrations show it.

    Attributes:
        slave: The object that is moved. With a `pair`, the leader.
        spans: Per demonstration, from when to when.
        riders: The objects that go along with the slave.
    """

    slave: str
    spans: dict[Demonstration, Span]
    riders: list[str]
    pair: Pair | None


@dataclass(frozen=True, eq=False)
class Segmentation:
    """The steps in their order.

    Attributes:
        episodes: Of the demonstrations that show all steps.
        odd: The names of the others, with the reason.
        doubts: In words, what was shown that steps cannot represent.
    """

    segments: list[Segment]
    episodes: dict[Demonstration, list[Episode]]
    odd: dict[str, str]
    doubts: list[str]


def _steps_of(episodes: list[Episode], pair: Pair | None) -> dict[Label, Span]:
    """An object's episodes are one step, until another object is moved in a pause between two of them."""
    own, steps = [episode for episode in episodes if not episode.carrier], dict[Label, Span]()
    for episode in own:
        name = pair.leader if pair is not None and episode.name == pair.follower else episode.name
        count = sum(label[0] == name for label in steps)
        if count:
            begins, ends = steps[name, count - 1]
            pause = ends, episode.begins
            interrupted = any(other.overlap(pause) > (other.ends - other.begins) / 2 for other in own)
            if not interrupted or name == HAND or (pair is not None and name == pair.leader):
                steps[name, count - 1] = begins, max(ends, episode.ends)
                continue
        steps[name, count] = episode.begins, episode.ends
    return steps


def _ride(demonstration: Demonstration, episodes: list[Episode], name: str, slave: str, span: Span) -> float:
    """The share of a step's motion for which another object rides on its slave."""
    moving = sum(max(one.overlap(span), 0) for one in episodes if one.name == slave and not one.carrier)
    riding = sum(max(one.overlap(span), 0) for one in episodes if (one.name, one.carrier) == (name, slave))
    rider, carrier = demonstration.movements[name], demonstration.movements[slave]
    if rider.time[-1] < span[1]:  # it is lost from sight, as in a drawer that closes
        sizes = [diameter(one.shape[np.isfinite(one.shape[:, 0])]) for one in (rider, carrier)]
        was_moved = any(one.name == name and one.begins < span[1] for one in episodes)
        if was_moved and sizes[0] < sizes[1] and gap_at(carrier, rider, span[0]) < NEAR:
            return 1.0
    return riding / max(moving, 1e-9)


def _interruptions(segments: list[Segment], episodes: dict[Demonstration, list[Episode]]) -> list[str]:
    """Doubts for the steps that hold another in a pause. Only a bare hand's and two hands' can."""
    doubts = []
    for outer in (one for one in segments if one.slave == HAND or one.pair is not None):
        for inner in (one for one in segments if one is not outer):
            within = [outer.spans[d][0] < inner.spans[d][0] and inner.spans[d][1] < outer.spans[d][1] for d in episodes]
            if np.mean(within) > 0.5:
                doubts.append(
                    f"The {inner.slave} was moved between two steps of the {outer.slave}, "
                    "and a skill moves one after the other."
                )
    return doubts


def segmented(demonstrations: list[Demonstration], moved: list[str], world: str | None) -> Segmentation:
    """The steps that most demonstrations show, in an order that keeps whatever order all of those share.

    Args:
        demonstrations: In each of which all of the `moved` objects move.
        moved: Their names.
        world: As in `episodes_of`.
    """
    episodes = {demonstration: episodes_of(demonstration, moved, world) for demonstration in demonstrations}
    pair = find_pair(episodes, world)
    steps = {demonstration: _steps_of(own, pair) for demonstration, own in episodes.items()}
    votes = Counter(frozenset(own) for d, own in steps.items() if pair is None or d.name in pair.meetings)
    labels = max(votes, key=lambda labels: (votes[labels], len(labels)))
    episodes = {
        d: own for d, own in episodes.items() if set(steps[d]) == labels and (pair is None or d.name in pair.meetings)
    }
    odd = {demonstration.name: ODD_STEPS for demonstration in demonstrations if demonstration not in episodes}
    doubts = ["No majority of the demonstrations moves the same objects equally often."] * (len(odd) >= len(episodes))

    segments = []
    # A step that comes earlier in every demonstration also does so on average.
    for label in sorted(labels, key=lambda label: (np.mean([steps[d][label] for d in episodes]), label)):
        slave, spans, riders = label[0], {d: steps[d][label] for d in episodes}, []
        own_pair = pair if pair is not None and slave == pair.leader else None
        for name in (name for name in moved if name not in (slave, HAND, own_pair and own_pair.follower)):
            share = np.median([_ride(d, own, name, slave, spans[d]) for d, own in episodes.items()])
            if share > _ALL_THE_WAY:
                riders.append(name)
            elif share > 0:
                doubts.append(
                    f"The {name} goes along with the {slave} for a part of its way, as if pushed or scooped up. "
                    "A skill cannot represent that."
                )
        segments.append(Segment(slave, spans, riders, own_pair))
    return Segmentation(segments, episodes, odd, doubts + _interruptions(segments, episodes))
