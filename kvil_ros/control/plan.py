"""One motion, as the controller takes it."""

from dataclasses import dataclass

import numpy as np

from kvil_ros.skill.model import Skill, Stage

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

    skill: Skill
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
