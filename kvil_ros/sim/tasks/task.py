"""What defines a simulated task: two objects, a person's script and a judge.

Poses are those of the slave (the moved object) in the frame of the master (the target), which has z up. The slave comes
from its +x side.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import mujoco
import numpy as np

from kvil_ros.documents.tracks import HAND
from kvil_ros.geometry.rigid import pose_from, transform
from kvil_ros.sim.parts import Body
from kvil_ros.sim.tasks.judge import Check, Judge
from kvil_ros.sim.tasks.performance import Cue, Performance

# Adds loose things to a MuJoCo model, given the objects by name, their (4, 4) poses, and random numbers.
Populate = Callable[[mujoco.MjSpec, dict[str, Body], dict[str, np.ndarray], np.random.Generator], None]


def near(mark: str, *offset: float) -> Callable[[Body], np.ndarray]:
    """A `Goal.target` that lies (3,) metres from one of the master's marks."""
    return lambda master: master.marks[mark] + offset


def degrees_between(direction: np.ndarray, wanted: object) -> float:
    """The angle between two (3,) unit vectors."""
    return float(np.degrees(np.arccos(np.clip(direction @ np.array(wanted), -1, 1))))


@dataclass(frozen=True)
class Goal:
    """The paper's form of a task: the slave is already held, and one motion brings it to a pose.

    Attributes:
        point: The slave's mark that is brought to the target.
        target: Where, given the master.
        attitude: The slave's rotation at the goal, for a style from -1 to 1.
        start_attitude: Its usual rotation at the start.
        start: Where `point` usually starts, from the target.
        approach: Where `point` passes before the goal, from the target, if it matters.
        slide: How far the style moves the target.
        limit: Millimetres by which `point` may miss.
        check: Further conditions on the final pose.
    """

    point: str
    target: Callable[[Body], np.ndarray]
    attitude: Callable[[float], np.ndarray]
    start_attitude: np.ndarray
    start: tuple[float, float, float] = (0.15, 0.0, 0.09)
    approach: tuple[float, float, float] | None = None
    slide: tuple[float, float, float] = (0.0, 0.0, 0.0)
    limit: float = 15.0
    check: Callable[[Body, np.ndarray], Check] = lambda slave, pose: {}

    def pinned(self, slave: Body, rotation: np.ndarray, position: np.ndarray) -> np.ndarray:
        """The pose with this rotation that has `point` at `position`."""
        return pose_from(rotation, position - rotation @ slave.marks[self.point])

    def errors(self, master: Body, slave: Body, pose: np.ndarray) -> Check:
        """Per condition, the error and its limit, for the slave's (4, 4) pose in the master's frame."""
        offset, slide = transform(pose, slave.marks[self.point]) - self.target(master), np.array(self.slide)
        if slide.any():
            offset -= slide * np.clip(offset @ slide / (slide @ slide), -1.5, 1.5)
        miss = {
            f"{self.point.replace('_', ' ')} from its target (mm)": (1000 * float(np.linalg.norm(offset)), self.limit)
        }
        return miss | self.check(slave, pose)


@dataclass(frozen=True)
class Task:
    """A task from the first touch to the last, as it is shown and judged.

    Attributes:
        master, slave: The kinds of the target and of the moved object. The slave may be the hand itself.
        point: The slave's mark that the `script` moves.
        start: (3,) metres in the master's frame, where the slave's origin usually is at first. A hand's is counted
            from the master's top.
        hand: The (3, 3) rotation of the hand, in the slave's frame at the start.
        in_gripper: The task's shorter form, if the paper has one.
        populate: Adds what the judge counts, such as beads or crumbs.
        tune: Changes the compiled MuJoCo model.
        pulls_out: Splits the master into what stays and what the hand takes out of it, which is named `load`.
        load: What the gripper holds, if that is not the slave.
        master_contents: Kilograms in the master.
        lying: (3, 3), the slave's rotation when it lies on the table with no stand. By default it stands upright.
        any_side: Radians by which a person may come to the master from another side, since that is round.
        top: Metres above the table that the camera must see.
        distance: Metres from the arm's base to the objects.
        varies: Whether each demonstration has another slave.
        level: Whether the arm waits with its wrist flipped and its gripper level, as a grasp from the side needs.
        azimuth: Radians by which the camera stands to the side. A flat thing in a hand is lost when seen edge-on.
    """

    master: str
    slave: str
    point: str
    script: Callable[[Performance, Cue], None]
    judge: type[Judge]
    start: tuple[float, float, float]
    hand: np.ndarray
    in_gripper: Goal | None = None
    populate: Populate = lambda spec, bodies, poses, rng: None
    tune: Callable[[mujoco.MjModel], None] = lambda model: None
    pulls_out: Callable[[Body], tuple[Body, Body]] | None = None
    load: str = ""
    master_contents: float = 0.0
    lying: np.ndarray = field(default_factory=lambda: np.eye(3))
    any_side: float = 0.0
    top: float = 0.4
    distance: float = 0.54
    varies: bool = False
    level: bool = False
    azimuth: float = 0.0

    @property
    def objects(self) -> list[str]:
        """Those that stand on the table, the master first."""
        return [name for name in (self.master, self.slave) if name != HAND]

    @property
    def goal(self) -> Goal:
        """`in_gripper`, for callers that know that there is one."""
        assert self.in_gripper is not None
        return self.in_gripper
