"""Skills in plain words."""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from kvil_ros.geometry.fit import diameter, lengths, principal_axes
from kvil_ros.geometry.rigid import invert, rotation_vector_of, transform
from kvil_ros.skill.guide import turn_sizes
from kvil_ros.skill.joint import PRISMATIC, SCREW, Joint
from kvil_ros.skill.model import (
    BACK,
    DEPARTURE,
    GOAL,
    LEVEL,
    PINCH,
    PIVOT,
    PRESS,
    SLIDE,
    VIA,
    Constraint,
    Skill,
    Stage,
    Step,
    start_of,
)
from kvil_ros.skill.parts import part_name

_PLACES = {"p2p": "at one point", "p2l": "on a line", "p2c": "on a curve", "p2P": "in a plane", "p2S": "on a surface"}
_MOVED = 0.005  # metres, from which a keypoint is another
_PANEL = 0.2  # of its width, under which a part's thickness makes it a panel
_CENTRAL = 0.15  # of a part's size, within which an axis passes through its middle
_TURNED = 5  # degrees that are worth a word


def _when(stage: Stage, stages: list[Stage]) -> str:
    goals = [other for other in stages if other.role == GOAL]
    if stage.role == VIA:
        return f"{stage.phase:.0%} of the way"
    goal = "the goal" if len(goals) == 1 else f"goal {goals.index(stage) + 1}"
    return f"At {goal}, in the middle of the motion" if stage.cycle else f"At {goal}"


def _reference(slave: str, stage: Stage) -> str:
    return f"where the {slave} was" if stage.master == slave else f"the {stage.master}"


def constraint_sentence(skill: Skill, slave: str, stage: Stage, constraint: Constraint) -> str:
    """One of a stage's constraints, with its figures."""
    master = skill.shapes[stage.master] - skill.shapes[stage.master][stage.frame]
    gap = np.median(lengths(constraint.positions[:, None] - master).min(1))
    when = _when(stage, skill.stages[slave]) if stage.joint is None else "Along the joint"
    return (
        f"{when}, {part_name(skill, slave, constraint.keypoint)} is "
        f"{_PLACES[constraint.type]}, {1000 * gap:.0f} mm from {_reference(slave, stage)} ({constraint.type} of point "
        f"{constraint.keypoint}; spread {1000 * constraint.spread:.1f} mm, confidence {constraint.confidence:.2f})."
    )


def describe(skill: Skill) -> list[str]:
    """The constraints that were found, at goals and via-points."""
    return [
        constraint_sentence(skill, slave, stage, constraint)
        for slave, stages in skill.stages.items()
        for stage in stages
        if stage.role in (VIA, GOAL)
        for constraint in stage.constraints
    ]


def _manner(stage: Stage) -> str:
    for hold in (hold for hold in stage.holds if hold.kind == LEVEL):
        share = hold.ends - hold.begins
        part = "" if share == 1 else f" for the {'last' if hold.begins else 'first'} {share:.0%} of the way"
        return f", level within {max(np.degrees(hold.limit), 2):.0f} degrees{part}"
    return ""


def destination(slave: str, stage: Stage) -> str:
    """What a stage brings its slave to, to stand in a sentence."""
    return "its goal" if stage.master in (slave, start_of(slave)) else f"the {stage.master}"


def way_to(slave: str, stage: Stage) -> str:
    """A stage's way, to stand in a sentence."""
    if stage.role == BACK:
        return f"on the {slave}'s way back"
    if any(hold.kind == PIVOT for hold in stage.holds):
        return f"while the {slave} turns at {destination(slave, stage)}"
    return f"on the {slave}'s way to {'a via-point at ' * (stage.role == VIA)}{destination(slave, stage)}"


def _joint_words(skill: Skill, slave: str, stage: Stage, joint: Joint) -> str:
    travel, opens = abs(joint.end - joint.start), joint.opens
    shape = transform(invert(joint.in_part), skill.shapes[slave])
    if joint.kind == SCREW:
        turns = f"by {travel / (2 * np.pi):.1f} turns"
        return f"Unscrew the {slave} {turns}" if opens else f"Screw the {slave} onto the {stage.master} {turns}"
    if joint.kind == PRISMATIC:
        (_, width, thickness), (_, _, normal) = principal_axes(shape)
        if thickness < _PANEL * width and abs(normal[2]) < 0.5:  # it moves within its own plane
            return f"Slide the {slave} {'aside' if opens else 'back'} by {100 * travel:.0f} cm"
        return f"{'Pull' if opens else 'Push'} the {slave} {'out' if opens else 'in'} by {100 * travel:.0f} cm"
    if lengths(shape.mean(0)[:2]) < _CENTRAL * diameter(shape):
        return f"Turn the {slave} about its own axis by {np.degrees(travel):.0f} degrees"
    return f"Swing the {slave} {'open' if opens else 'shut'} by {np.degrees(travel):.0f} degrees, on its hinge"


def _displacement_words(skill: Skill, slave: str, stage: Stage) -> str:
    """For a stage whose frame stays where the slave was."""
    shape, first = skill.shapes[slave], stage.constraints[0]
    distance = lengths(first.positions.mean(0) - shape[first.keypoint] + shape[stage.frame])
    angle = np.degrees(lengths(rotation_vector_of(stage.posture.mean)))
    turn = f", turned by {angle:.0f} degrees" if angle > _TURNED else ""
    return f"Move the {slave} {100 * distance:.0f} cm from where it was{turn}"


def _way_sentence(skill: Skill, slave: str, stage: Stage) -> str:
    point, seconds = part_name(skill, slave, stage.constraints[0].keypoint), f"({stage.duration:.1f} s)"
    pivots = [hold for hold in stage.holds if hold.kind == PIVOT]
    if stage.joint is not None:
        return f"{_joint_words(skill, slave, stage, stage.joint)} {seconds}."
    if stage.role == BACK:
        return f"Put the {slave} back where it was{_manner(stage)} {seconds}."
    if stage.master == slave and not pivots:
        return f"{_displacement_words(skill, slave, stage)}{_manner(stage)} {seconds}."
    if pivots and stage.guide is not None:
        angle = np.degrees(turn_sizes(stage.guide.rotations[[0, -1]])[0])
        return (
            f"Turn the {slave}{' back' * (stage.role == DEPARTURE)} by {angle:.0f} degrees, while {point} stays "
            f"within {1000 * pivots[0].limit:.0f} mm of its place at {destination(slave, stage)} {seconds}."
        )
    return f"Bring {point} to {'a via-point at ' * (stage.role == VIA)}the {stage.master}{_manner(stage)} {seconds}."


def _touch_sentence(stage: Stage) -> str:
    if (touch := stage.touch) is None:
        return ""
    millimetres = round(1000 * touch.length)
    return {
        PRESS: f" Press on the {stage.master} there.",
        SLIDE: f" Slide along the surface {f'for the last {millimetres} mm' if millimetres else 'from there on'}.",
        PINCH: f" Take hold there, and pull for {millimetres} mm.",
    }[touch.kind]


def stage_steps(skill: Skill, slave: str, stage: Stage) -> Iterator[str]:
    """One for the way and its touch, and another if the slave then stays or repeats a motion."""
    yield _way_sentence(skill, slave, stage) + _touch_sentence(stage)
    if stage.dwell:
        yield f"Stay there for {stage.dwell:.1f} s."
    if (cycle := stage.cycle) is not None:
        yield (
            f"Repeat a motion of {1000 * diameter(cycle.shifts):.0f} mm and {np.degrees(diameter(cycle.turns)):.0f} "
            f"degrees, {cycle.count} times ({cycle.period:.1f} s each)."
        )


def grip_steps(skill: Skill, slave: str) -> tuple[list[str], list[str]]:
    """What comes before a slave's stages and after them, if a hand was seen at it."""
    grip = skill.grip_of(slave)
    if grip.point is None:
        return [], []
    return [f"Take hold of {part_name(skill, slave, grip.point)}."], [f"Let go of the {slave}."] * grip.lets_go


def step_sentence(skill: Skill, step: Step) -> str:
    """For the last way of a step, which says what it is for."""
    return _way_sentence(skill, step.slave, skill.stages_of(step)[-1])


def step_sentences(skill: Skill, step: Step) -> list[str]:
    """For one step, from taking hold to letting go."""
    before, after = grip_steps(skill, step.slave)
    lines = [line for stage in skill.stages_of(step) for line in stage_steps(skill, step.slave, stage)]
    if step.riders:
        lines[0] += f" The {' and the '.join(step.riders)} go{'es' * (len(step.riders) == 1)} along."
    lines = [*before, *lines, *after]
    if step.meetings is not None:
        lines[0] = f"Meanwhile, with the other hand: {lines[0][0].lower()}{lines[0][1:]}"
    return lines


def steps(skill: Skill) -> list[str]:
    """The task as a short sequence of sentences."""
    return [line for step in skill.sequence for line in step_sentences(skill, step)]


def _changes(old: Skill, new: Skill) -> Iterator[str]:
    if old.master != new.master:
        yield f"The master is now the {new.master}, not the {old.master}."
    for slave in (slave for slave in old.stages if slave not in new.stages):
        yield f"The {slave} is no longer moved."
    for slave, stages in new.stages.items():
        goal = new.goal_of(slave).constraints
        now = ", ".join(c.type for c in goal)
        if slave not in old.stages:
            yield f"The {slave} is now moved too: {now}."
            continue
        former = old.goal_of(slave).constraints
        before = ", ".join(c.type for c in former)
        moved = lengths(np.subtract(*new.shapes[slave][[goal[0].keypoint, former[0].keypoint]]))
        if before != now:
            yield f"The {slave}'s goal changed from {before} to {now}."
        if moved > _MOVED:
            yield f"Its first keypoint moved by {1000 * moved:.0f} mm, to {part_name(new, slave, goal[0].keypoint)}."
        roles = [Counter(stage.role for stage in own) for own in (old.stages[slave], stages)]
        for role, noun in ((VIA, "via-point"), (GOAL, "goal")):
            if roles[0][role] != roles[1][role]:
                yield f"The {slave} now has {roles[1][role]} {noun}(s), not {roles[0][role]}."
        if roles[0][BACK] != roles[1][BACK]:
            yield f"The {slave} is {'now' if roles[1][BACK] else 'no longer'} put back."
    if bool(old.doubts) != bool(new.doubts):
        yield f"The skill {'no longer passes' if new.doubts else 'now passes'} its own check."
    kept = {demonstration.name for demonstration in new.demonstrations} - set(new.left_out)
    yield from (f"{name} is now left out." for name in new.left_out if name not in old.left_out)
    yield from (f"{name} is used again." for name in old.left_out if name in kept)


def changes(old: Skill, new: Skill) -> list[str]:
    """What differs between two skills, as sentences."""
    return list(_changes(old, new)) or ["The constraints are the same as before."]
