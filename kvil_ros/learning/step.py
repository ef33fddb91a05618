"""Learn one step: its motions along joints, and K-VIL's constraints for its free motion."""

from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from kvil_ros.documents.tracks import HAND
from kvil_ros.learning.advice import advise
from kvil_ros.learning.articulation.detection import Articulation, Joints, find_joints
from kvil_ros.learning.articulation.strokes import joint_stages
from kvil_ros.learning.cast import Cast
from kvil_ros.learning.constraints.botched import MIN_TO_OUTVOTE, find_botched
from kvil_ros.learning.contact.handling import with_handling
from kvil_ros.learning.motion.stages import SlaveStudy, is_anchored
from kvil_ros.learning.review import Review, review
from kvil_ros.learning.segmentation.itinerary import Surveyor
from kvil_ros.learning.segmentation.takes import Take, takes_of
from kvil_ros.learning.sequence.isolation import IsolatedStep, during
from kvil_ros.skill.model import BACK, GOAL, Demonstration, Skill, Stage, start_of


@dataclass(frozen=True, eq=False)
class _Motion:
    """Stages, and what was found on the way to them. `cast` has the shapes on which they are defined."""

    cast: Cast
    stages: list[Stage] = field(default_factory=list)
    left_out: dict[str, str] = field(default_factory=dict)
    advice: list[str] = field(default_factory=list)
    review: Review = field(default_factory=Review)


def _study(cast: Cast, step: IsolatedStep, takes: list[Take]) -> SlaveStudy:
    cast = cast.using([d for d in cast.used if any(take.demonstration is d for take in takes)])
    surveyor = Surveyor(step.slave, step.masters, partial(is_anchored, cast, step.slave), step.is_ranked)
    return SlaveStudy(cast, step.slave, surveyor.itinerary(takes))


def _skill_of(cast: Cast, slave: str, stages: list[Stage]) -> Skill:
    shapes = {name: cast.category(name).canonical for name in (*(stage.master for stage in stages), slave)}
    return Skill(stages[0].master, shapes, {slave: stages}, cast.demonstrations, {}, [], {})


def _free_motion(cast: Cast, step: IsolatedStep) -> _Motion:
    """The paper's method, on the takes that agree."""
    slave, masters = step.slave, step.masters
    takes = [take for d in cast.used for take in takes_of(d, slave, masters[0], masters[1:])]
    study = _study(cast, step, takes)
    left_out, kept = dict(study.itinerary.odd), study.itinerary.takes
    goals = [] if step.leads else study.goals
    odd = {kept[index].name: reason for goal in goals for index, reason in find_botched(goal).items()}
    others = [take for take in takes if take.name not in left_out | odd]
    outvoted = cast.settings.leave_out and len(others) >= MIN_TO_OUTVOTE
    if odd and outvoted:
        study, left_out = _study(cast, step, others), left_out | odd

    stages = study.stages()
    advice = [f"{name} may be botched: {reason}. It was kept." for name, reason in odd.items() if not outvoted]
    advice += study.itinerary.advice
    for goal, stage in zip([] if step.leads else study.goals, (stage for stage in stages if stage.role == GOAL)):
        advice += advise(slave, slave if stage.master == start_of(slave) else stage.master, goal, stage)
    checked = review(_skill_of(study.cast, slave, stages), slave, study.itinerary, step.leads)
    return _Motion(study.cast, stages, left_out, advice, checked)


def _between_joints(demonstration: Demonstration, slave: str, joints: Joints) -> Demonstration:
    """The part of a step in which the slave is free."""
    moved = demonstration.movements[slave]
    begins = moved.time[0] if joints.first is None else joints.first.fits[demonstration].time[-1]
    ends = moved.time[-1] if joints.last is None else joints.last.fits[demonstration].time[0]
    return replace(demonstration, movements=demonstration.movements | {slave: during(moved, (begins, ends))})


def _with_joints(cast: Cast, step: IsolatedStep, joints: Joints) -> _Motion:
    """All stages of a step have the same takes, so a demonstration that one of them leaves out is left out of all."""
    slave, found = step.slave, [one for one in (joints.first, joints.last) if one is not None]
    used = [d for d in cast.used if all(d in one.fits for one in found)]
    reason = f"the {slave} does not move on the joint that the others show"
    left_out = {d.name: reason for d in cast.used if d not in used}
    whole, free = cast.using(used), _Motion(cast)
    if joints.is_free:
        between = whole.of_step([_between_joints(demonstration, slave, joints) for demonstration in used])
        free = _free_motion(between, step)
        used = [cast.demonstrations[int(number)] for number in free.stages[0].shown[:, 0]]

    def stages_of(one: Articulation | None) -> list[Stage]:
        return [] if one is None else joint_stages(whole, slave, replace(one, fits={d: one.fits[d] for d in used}))

    stages = [*stages_of(joints.first), *free.stages, *stages_of(joints.last)]
    return _Motion(whole, stages, left_out | free.left_out, free.advice, free.review)


def _put_down_elsewhere(step: IsolatedStep, cast: Cast, last: Stage) -> list[str]:
    """A doubt if a follower goes on to a new place after it has left its leader, whose frame says nothing of that."""
    if step.meetings is None or last.role == BACK:
        return []
    parted = [step.meetings[cast.demonstrations[int(number)].name][1] for number in last.shown[:, 0]]
    if np.median(last.shown[:, 2] - parted) <= 0:
        return []
    return [
        f"The {step.slave} is taken from the {last.master} to a new place, which two hands' steps cannot represent."
    ]


def learn_step(cast: Cast, step: IsolatedStep) -> tuple[Skill, list[str]]:
    """A skill of one step, and the remarks of its check. The `cast` uses the step's demonstrations."""
    may_have_joints = cast.settings.joints and step.slave != HAND and not cast.used[0].planar
    joints = find_joints(cast, step.slave, step.bodies) if may_have_joints else Joints()
    if joints.first is None and joints.last is None:
        motion = _free_motion(cast, step)
    else:
        motion = _with_joints(cast, step, joints)
    doubts, advice = [*joints.doubts, *motion.review.doubts], [*joints.advice, *motion.advice]
    doubts += _put_down_elsewhere(step, cast, motion.stages[-1])
    skill = _skill_of(motion.cast, step.slave, motion.stages)
    return with_handling(replace(skill, left_out=motion.left_out, advice=advice, doubts=doubts)), motion.review.remarks
