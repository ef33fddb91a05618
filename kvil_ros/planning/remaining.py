"""What a scene leaves to do of a skill: joints that are open already, and things that are in their places."""

import numpy as np

from kvil_ros.geometry.fit import lengths
from kvil_ros.geometry.rigid import invert, transform
from kvil_ros.planning.skill_motion import stage_frame
from kvil_ros.skill.joint import SCREW, Stroke
from kvil_ros.skill.model import BACK, GOAL, Skill, Stage, Step

Objects = dict[str, np.ndarray]  # whole (P, 3) points, by name
_NEARLY_DONE = 0.04  # of a joint's demonstrated travel
_AROUND = 2.0  # times as far from their middle as the demonstrations ended, an object is still where they put it


def _stroke(skill: Skill, slave: str, stage: Stage, objects: Objects) -> Stroke | None:
    """The axis of a stage's joint and the travel that is left, or None if the part `slave` is not on its joint."""
    assert stage.joint is not None
    shapes = skill.shapes[stage.master], skill.shapes[slave]
    return stage.joint.stroke(shapes, objects[stage.master], objects[slave])


def _is_met(skill: Skill, slave: str, stage: Stage, objects: Objects, tolerance: float) -> bool:
    """Whether the object `slave` is already where a `stage` would leave it, within `tolerance` metres."""
    if (joint := stage.joint) is not None:
        stroke = _stroke(skill, slave, stage, objects)
        return stroke is not None and abs(stroke.travel) <= _NEARLY_DONE * abs(joint.end - joint.start)
    if stage.role != GOAL or stage.cycle is not None or stage.master == slave:
        return False
    points = transform(invert(stage_frame(skill, stage, objects[stage.master])), objects[slave])
    for constraint in stage.constraints:
        point, middle = points[constraint.keypoint], constraint.positions.mean(0)
        reach = _AROUND * lengths(constraint.positions - middle).max() + tolerance
        if constraint.manifold.distances(point[None])[0] > tolerance or lengths(point - middle) > reach:
            return False
    return True


def _only_moves(stages: list[Stage]) -> bool:
    """Whether all that a step does shows in where its slave ends. A pour on the way does not, nor there and back."""
    if all(stage.joint is not None for stage in stages):
        return len(stages) == 1
    return stages[-1].role != BACK and sum(stage.role == GOAL and stage.joint is None for stage in stages) == 1


def is_done(skill: Skill, objects: Objects, tolerance: float) -> bool:
    """Whether a scene is as a task of several steps leaves it, like a drawer that is shut with the toy in it.

    Each moved object must be within `tolerance` metres of its last goal. A task that pours or presses never counts as
    done, since the scene does not show that.
    """
    steps = {step.slave: skill.stages_of(step) for step in skill.sequence}  # the last of each slave
    places_something = any(stage.joint is None for own in steps.values() for stage in own)
    return (
        len(skill.sequence) > 1
        and places_something
        and all(_only_moves(skill.stages_of(step)) and step.meetings is None for step in skill.sequence)
        and all(_is_met(skill, slave, own[-1], objects, tolerance) for slave, own in steps.items())
        and any(sum(step.slave == slave for step in skill.sequence) == 1 for slave in steps)
    )


def may_be_skipped(skill: Skill, step: Step) -> bool:
    """Whether a scene can show a step to be done. A skill of one free motion is always run, to mend any small miss."""
    stages = skill.stages_of(step)
    return (len(skill.sequence) > 1 or any(stage.joint is not None for stage in stages)) and _only_moves(stages)


def stages_left(skill: Skill, step: Step, objects: Objects, tolerance: float) -> list[Stage]:
    """The stages of a step that are still to be run in a scene. A goal may be off by `tolerance` metres."""
    stages = skill.stages_of(step)
    if may_be_skipped(skill, step) and _is_met(skill, step.slave, stages[-1], objects, tolerance):
        return []
    first = stages[0].joint
    if first is not None and first.kind == SCREW and len(stages) > 1 and stages[1].joint is None:
        return stages if _stroke(skill, step.slave, stages[0], objects) is not None else stages[1:]  # it is off already
    return stages
