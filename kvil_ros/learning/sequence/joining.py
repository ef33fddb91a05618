"""Join the skills of single steps into the skill of the whole task."""

from dataclasses import replace

import numpy as np

from kvil_ros.learning.sequence.isolation import IsolatedStep
from kvil_ros.skill.model import Demonstration, Grip, Skill, Stage, Step, start_of


def _with_phases(stages: list[Stage]) -> list[Stage]:
    """For all stages of one slave, in which the phase runs up to 1 several times. Each such run gets an equal share."""
    ends = np.array([stage.phase == 1 for stage in stages])
    behind = np.cumsum(ends) - ends
    return [replace(stage, phase=float((runs + stage.phase) / ends.sum())) for stage, runs in zip(stages, behind)]


def joined(master: str, demonstrations: list[Demonstration], steps: list[IsolatedStep], skills: list[Skill]) -> Skill:
    """One skill from those of its `steps`, in their order. It has their advice and their doubts.

    `master` stays the skill's master if any step is relative to it.
    """
    stages, sequence, grips = dict[str, list[Stage]](), list[Step](), dict[str, Grip]()
    for step, skill in zip(steps, skills):
        slave, own = step.slave, stages.setdefault(step.slave, [])
        first = len(own)
        for stage in skill.stages[slave]:
            own.append(replace(stage, master=slave, touch=None) if stage.master == start_of(slave) else stage)
        meetings = None
        if step.meetings is not None:
            meetings = np.array([step.meetings.get(one.name, (0.0, 0.0)) for one in demonstrations])
        sequence.append(Step(slave, first, len(own), step.riders, meetings))
        if slave in skill.grips:  # it is first taken hold of there, and let go as at its last step
            grips[slave] = replace(grips.get(slave, skill.grips[slave]), lets_go=skill.grips[slave].lets_go)

    visited = [stage.master for step in sequence for stage in stages[step.slave][step.first : step.end]]
    master = master if master in visited else visited[0]
    known = {name: shape for skill in skills for name, shape in skill.shapes.items()}
    return Skill(
        master,
        {name: known[name] for name in (master, *visited, *stages)},
        {slave: _with_phases(own) for slave, own in stages.items()},
        demonstrations,
        {name: reason for skill in skills for name, reason in skill.left_out.items()},
        [line for skill in skills for line in skill.advice],
        {},
        [line for skill in skills for line in skill.doubts],
        grips,
        sequence,
    )
