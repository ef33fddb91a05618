"""What a robot with a gripper needs besides the motion: where a slave is held, what it touches, and letting go."""

from dataclasses import replace

import numpy as np

from kvil_ros.documents.tracks import HAND
from kvil_ros.geometry.fit import lengths
from kvil_ros.learning.contact.contacts import Shown, hand_touch, object_touch, rests_on_something
from kvil_ros.learning.paths import relative
from kvil_ros.skill.model import BACK, GOAL, PRESS, VIA, Grip, Movement, Skill, Stage

_GRIPPING = np.array([4, 6, 8, 10, 12])  # MediaPipe's landmarks: the thumb's tip, and two fingers' middles and tips
_FIRST_FRAMES = 5  # of the carrying; later, a closed hand is mostly guessed
_AT_HAND = 0.06  # metres between those landmarks' middle and what they hold
_LEFT = 0.06  # metres by which a hand has moved on an object that it has let go
_LAST_SECONDS = 0.3


def _fingers(hand: Movement, load: Movement, begins: float, ends: float) -> np.ndarray:
    """(T, 3): their middle in the frame of the load's shape, whenever they were seen between two times."""
    time = hand.time[(hand.time >= begins) & (hand.time <= ends)]
    return relative(hand, load, time, _GRIPPING).mean(1) if len(time) else np.zeros((0, 3))


def _grip_in(first: Shown, last: Shown, until: float) -> tuple[int | None, bool | None]:
    """In one take, which is over at a time: the index of the held point, and whether it is let go. None if not seen."""
    movements = first.demonstration.movements
    load, hand = movements[first.slave], movements.get(HAND)
    if hand is None or not len(held := _fingers(hand, load, first.begins, last.arrives)):
        return None, None
    place = np.median(held[:_FIRST_FRAMES], 0)
    gaps = np.nan_to_num(lengths(load.shape - place), nan=np.inf)
    if not gaps.min() < _AT_HAND:
        return None, None
    afterwards = _fingers(hand, load, last.arrives, until)
    if len(afterwards) and lengths(np.median(afterwards[-3:], 0) - place) > _LEFT:
        return int(gaps.argmin()), True
    if len(_fingers(hand, load, until - _LAST_SECONDS, until)):
        return int(gaps.argmin()), False
    # A hand is followed only while it is near the object. So one that draws back and then vanishes has let go.
    has_drawn_back = len(afterwards) and lengths(afterwards[-1] - np.median(held[-_FIRST_FRAMES:], 0)) > _LEFT / 2
    return int(gaps.argmin()), True if has_drawn_back else None


def _grip(skill: Skill, slave: str) -> Grip:
    """Where the hand does not tell, a slave is let go if it ends at rest on something."""
    stages, shape = skill.stages[slave], skill.shapes[slave]
    firsts, lasts = Shown.takes(skill, slave, stages[0]), Shown.takes(skill, slave, stages[-1])
    shown = []
    for first, last in zip(firsts, lasts):
        again = [one.begins for one in firsts if one.demonstration is first.demonstration and one.begins > first.begins]
        # What is put into something may be lost from sight there, before the hand leaves it.
        ends = max(movement.time[-1] for movement in first.demonstration.movements.values())
        shown.append(_grip_in(first, last, min(again, default=ends)))
    indices, votes = ([value for value in values if value is not None] for values in zip(*shown))
    index = indices[int(lengths(shape[indices, None] - shape[indices]).sum(1).argmin())] if indices else None
    if stages[-1].role == BACK:
        return Grip(index, True)
    return Grip(index, bool(np.mean(votes) >= 0.5) if votes else stages[-1].cycle is None and rests_on_something(lasts))


def _with_touch(skill: Skill, slave: str, stage: Stage, put_down: bool) -> Stage:
    if stage.joint is not None or stage.role not in ((GOAL,) if slave == HAND else (GOAL, VIA)):
        return stage
    touch = (hand_touch if slave == HAND else object_touch)(Shown.takes(skill, slave, stage))
    return stage if touch is not None and touch.kind == PRESS and put_down else replace(stage, touch=touch)


def with_handling(skill: Skill) -> Skill:
    """With its grips and touches. 2-D tracks show neither."""
    if skill.planar:
        return skill
    grips = {slave: _grip(skill, slave) for slave in skill.stages if slave != HAND}
    stages = {
        slave: [_with_touch(skill, slave, s, s is own[-1] and slave in grips and grips[slave].lets_go) for s in own]
        for slave, own in skill.stages.items()
    }
    advice = [
        f"No hand was seen on the {slave}. So a robot takes it near its middle, and "
        f"{'lets go of it, since it ends at rest' if grip.lets_go else 'keeps hold of it at the end'}."
        for slave, grip in grips.items()
        if grip.point is None and all(stage.joint is None for stage in stages[slave])
    ]
    return replace(skill, stages=stages, grips=grips, advice=[*skill.advice, *advice])
