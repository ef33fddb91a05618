"""One motion, as the controller takes it."""

from dataclasses import dataclass

import numpy as np

from kvil_ros.skill.model import Constraint, Stage
from kvil_ros.skill.parts import point_name

STEP = 0.001  # seconds


@dataclass(frozen=True, eq=False)
class Plan:
    """What the controller will run, and what that did on an ideal arm.

    Attributes:
        stages: One per move, with the constraints at which it ends. A stage of the skill makes one move or two.
        records: One STAGE per move, not yet begun.
        masters: (P, 3) each, in the base frame.
        held: (P, 3), the slave in the tool's frame.
        time, poses: (T,) and (T, 4, 4), the tool on an ideal arm.
        ends: Per move, the index of its last pose.
        strains: Per move, what was left of each constraint's error there.
        fenced: Whether the tool met the workspace's edge, which ends the trial run.
    """

    slave: str
    stages: list[Stage]
    records: np.ndarray
    masters: dict[str, np.ndarray]
    held: np.ndarray
    time: np.ndarray
    poses: np.ndarray
    ends: list[int]
    strains: list[np.ndarray]
    fenced: bool


def worst_strain(stage: Stage, strains: np.ndarray) -> tuple[int, float]:
    """The index of the constraint that is missed most, and by how many metres, from each one's `strains`.

    A skill from one demonstration cannot know other shapes, so only its first constraint counts.
    """
    counted = strains[: 1 if len(stage.constraints[0].positions) == 1 else len(stage.constraints)]
    return int(counted.argmax()), float(counted.max())


def constraint_errors(slave: str, constraints: list[Constraint], keypoints: np.ndarray) -> dict[str, float]:
    """The metres from each constraint, by its name, for the (K, 3) keypoints in the stage's local frame."""
    return {
        f"{one.type} of {point_name(slave, one.keypoint)}": float(one.manifold.distances(point[None])[0])
        for one, point in zip(constraints, keypoints)
    }
