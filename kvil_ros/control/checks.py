"""Reasons not to move, found in a plan's dry run."""

import numpy as np
from scipy.spatial import KDTree

from kvil_ros.control.planning import Plan
from kvil_ros.control.settings import ControlSettings
from kvil_ros.geometry.fit import lengths
from kvil_ros.geometry.rigid import transform
from kvil_ros.skill.model import Stage
from kvil_ros.skill.words import point_name

_ARRIVING = 0.015  # metres from its end, within which the slave may touch the master


def worst_strain(stage: Stage, strains: np.ndarray) -> tuple[int, float]:
    """The constraint that is missed most. One demonstration cannot know other shapes, so only its first counts."""
    counted = strains[: 1 if len(stage.constraints[0].positions) == 1 else len(stage.constraints)]
    return int(counted.argmax()), float(counted.max())


def objections(plan: Plan, settings: ControlSettings) -> list[str]:
    if plan.fenced:
        return [f"the tool would leave the workspace near {plan.poses[-1, :3, 3].round(2).tolist()}"]
    found = []
    for stage, strains in zip(plan.stages, plan.strains):
        index, strain = worst_strain(stage, strains)
        if strain > settings.max_residual:
            constraint = stage.constraints[index]
            found.append(
                f"{point_name(plan.slave, constraint.keypoint)} would miss its {constraint.type} "
                f"by {1000 * strain:.0f} mm"
            )

    points = transform(plan.poses, plan.held)
    keypoint = points[:, plan.stages[-1].constraints[0].keypoint]
    needed = min(settings.min_clearance, *(0.4 * stage.clearance for stage in plan.stages))
    gap = KDTree(plan.master).query(points[lengths(keypoint - keypoint[-1]) > _ARRIVING], distance_upper_bound=needed)[
        0
    ]
    if np.isfinite(gap).any():
        found.append(
            f"the {plan.slave} would come within {1000 * gap.min():.1f} mm of the {plan.skill.master} on its way"
        )
    return found
