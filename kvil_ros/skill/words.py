"""Skills in plain words."""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from kvil_ros.geometry.fit import diameter, lengths
from kvil_ros.skill.guide import turn_sizes
from kvil_ros.skill.model import BACK, DEPARTURE, GOAL, LEVEL, PINCH, PIVOT, PRESS, SLIDE, VIA, Constraint, Skill, Stage
from kvil_ros.skill.parts import part_name

_PLACES = {"p2p": "at one point", "p2l": "on a line", "p2c": "on a curve", "p2P": "in a plane", "p2S": "on a surface"}
_MOVED = 0.005  # metres, from which a keypoint is another


def _when(stage: Stage, stages: list[Stage]) -> str:
    goals = [other for other in stages if other.role == GOAL]
    if stage.role == VIA:
        return f"{stage.phase:.0%} of the way"
    goal = "the goal" if len(goals) == 1 else f"goal {goals.index(stage) + 1}"
    return f"At {goal}, in the middle of the motion" if stage.cycle else f"At {goal}"


def constraint_sentence(skill: Skill, slave: str, stage: Stage, constraint: Constraint) -> str:
    """One of a stage's constraints, with its figures."""
    master = skill.shapes[stage.master] - skill.shapes[stage.master][stage.frame]
    gap = np.median(lengths(constraint.positions[:, None] - master).min(1))
    return (
        f"{_when(stage, skill.stages[slave])}, {part_name(skill, slave, constraint.keypoint)} is "
        f"{_PLACES[constraint.type]}, {1000 * gap:.0f} mm from the {stage.master} ({constraint.type} of point "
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


def way_to(slave: str, stage: Stage) -> str:
    """A stage's way, to stand in a sentence."""
    if stage.role == BACK:
        return f"on the {slave}'s way back"
    if any(hold.kind == PIVOT for hold in stage.holds):
        return f"while the {slave} turns at the {stage.master}"
    return f"on the {slave}'s way to {'a via-point at ' * (stage.role == VIA)}the {stage.master}"


def _way_sentence(skill: Skill, slave: str, stage: Stage) -> str:
    point, seconds = part_name(skill, slave, stage.constraints[0].keypoint), f"({stage.duration:.1f} s)"
    pivots = [hold for hold in stage.holds if hold.kind == PIVOT]
    if stage.role == BACK:
        return f"Put the {slave} back where it was{_manner(stage)} {seconds}."
    if pivots and stage.guide is not None:
        angle = np.degrees(turn_sizes(stage.guide.rotations[[0, -1]])[0])
        return (
            f"Turn the {slave}{' back' * (stage.role == DEPARTURE)} by {angle:.0f} degrees, while {point} stays "
            f"within {1000 * pivots[0].limit:.0f} mm of its place at the {stage.master} {seconds}."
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
    if grip.row is None:
        return [], []
    return [f"Take hold of {part_name(skill, slave, grip.row)}."], [f"Let go of the {slave}."] * grip.lets_go


def steps(skill: Skill) -> list[str]:
    """The task as a short sequence of sentences."""
    lines = []
    for slave, stages in skill.stages.items():
        before, after = grip_steps(skill, slave)
        lines += [*before, *(line for stage in stages for line in stage_steps(skill, slave, stage)), *after]
    return lines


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
