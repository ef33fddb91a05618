"""Reasons not to move, found in a plan's dry run."""

import numpy as np

from kvil_ros.control.plan import Plan, worst_strain
from kvil_ros.control.settings import ControlSettings
from kvil_ros.geometry.fit import lengths
from kvil_ros.geometry.rigid import transform
from kvil_ros.planning.collision.load import Load
from kvil_ros.skill.model import GOAL, Skill
from kvil_ros.skill.parts import part_name

_ARRIVING = 0.015  # metres from a goal, within which the slave may touch the master
_DEMONSTRATED_SHARE = 0.4  # of the demonstrated clearance, which the plan must keep
_SLIDING = 0.0005  # metres; with less, the person slid the objects along each other, and points meet by chance


def objections(skill: Skill, plan: Plan, settings: ControlSettings) -> list[str]:
    """In words: leaving the workspace, missing a constraint, and coming too near a master. Empty if none holds."""
    if plan.fenced:
        return [f"the tool would leave the workspace near {plan.poses[-1, :3, 3].round(2).tolist()}"]
    # A part runs along its body, and the place where the slave was is empty.
    touched = {plan.slave, *(stage.master for stage in plan.stages if stage.joint is not None)}
    collisions = [line for name in plan.masters if name not in touched for line in _collisions(plan, name, settings)]
    return missed_constraints(skill, plan, settings) + collisions


def missed_constraints(skill: Skill, plan: Plan, settings: ControlSettings) -> list[str]:
    """A sentence for each of the plan's moves that ends more than `max_residual` from a constraint."""
    found = []
    for stage, strains in zip(plan.stages, plan.strains):
        index, strain = worst_strain(stage, strains)
        if strain > settings.max_residual:
            constraint = stage.constraints[index]
            found.append(
                f"{part_name(skill, plan.slave, constraint.keypoint)} would miss its {constraint.type} "
                f"by {1000 * strain:.0f} mm"
            )
    return found


def _collisions(plan: Plan, master: str, settings: ControlSettings) -> list[str]:
    """A sentence if the moved object comes too near the target `master` on its way, and else nothing.

    It may come as near as a share of what was demonstrated, and may touch at a goal.
    """
    stages, passing = [stage for stage in plan.stages if stage.master == master], np.ones(len(plan.poses), bool)
    for stage, end in zip(plan.stages, plan.ends):
        if stage.master == master and stage.role == GOAL:
            keypoint = transform(plan.poses, plan.held[stage.constraints[0].keypoint])
            passing &= lengths(keypoint - keypoint[end]) > _ARRIVING
    needed = min(settings.min_clearance, *(_DEMONSTRATED_SHARE * stage.clearance for stage in stages))
    if needed < _SLIDING or not passing.any():
        return []
    gap = Load(plan.slave, plan.held, needed).gaps(plan.poses[passing], plan.masters[master]).min()
    if gap >= needed:
        return []
    return [f"the {plan.slave} would come within {1000 * gap:.1f} mm of the {master} on its way"]
