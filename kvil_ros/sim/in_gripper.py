"""A trial of the paper's form of a task: the slave is fixed to the arm, and geometry is the judge."""

from contextlib import suppress

import numpy as np

from kvil_ros.common.errors import KvilError
from kvil_ros.documents.tracks import HAND
from kvil_ros.geometry.rigid import invert, pose_from, rotation_from, transform
from kvil_ros.sim.arm import Arm
from kvil_ros.sim.cell import Cell
from kvil_ros.sim.layout import in_gripper, stream
from kvil_ros.sim.parts import Body
from kvil_ros.sim.robots import ROBOTS
from kvil_ros.sim.tasks import TASKS
from kvil_ros.sim.tasks.judge import Check
from kvil_ros.sim.tasks.task import Task
from kvil_ros.sim.teacher import DEMONSTRATIONS, demonstrations
from kvil_ros.sim.trial import Trial

_DRAWS = 5
# The tool's axes in the master's frame: reaching away from the base, and 30 degrees down.
_REACHING = rotation_from([2 * np.pi / 3, 0, 0])
# The tool's axes in a hand's frame: z along the fingers, x towards the thumb.
_POINTING = np.array([[0.0, 0.0, -1.0], [-1.0, 0.0, 0.0], [0.0, 1.0, 0.0]])


class HeldTrial(Trial):
    """In a hand's task the gripper is empty, and its fingertip stands for the hand's.

    The objects are new ones, unless `slave` or `master` is given.
    """

    def __init__(
        self,
        task_name: str,
        seed: int,
        slave: Body | None = None,
        detailed: bool = False,
        master: Body | None = None,
        robot: str = "ur5e",
    ) -> None:
        self._robot = ROBOTS[robot]
        task, rng = TASKS[task_name], stream("trial", task_name, seed)
        for _ in range(_DRAWS - 1):
            with suppress(KvilError):  # now and then, a start is out of the arm's reach
                self._set_up(task, rng, slave, master, detailed)
                return
        self._set_up(task, rng, slave, master, detailed)

    @staticmethod
    def with_demonstrated_objects(
        task_name: str, seed: int, detailed: bool = False, robot: str = "ur5e"
    ) -> "HeldTrial":
        """The objects of one of the seed's demonstrations, in new places and seen from elsewhere."""
        shown = demonstrations(task_name, DEMONSTRATIONS, seed)[seed % DEMONSTRATIONS].layout
        return HeldTrial(task_name, seed, shown.slave, detailed, shown.master, robot)

    def _set_up(
        self, task: Task, rng: np.random.Generator, slave: Body | None, master: Body | None, detailed: bool
    ) -> None:
        self.layout = layout = in_gripper(task, rng, slave, master)
        empty, robot = self.task.slave == HAND, self._robot
        axes = _POINTING if empty else task.goal.start_attitude.T @ _REACHING
        tool_to_slave = pose_from(
            axes, layout.slave.marks[task.goal.point if empty else "grip"] - axes @ robot.fingertip
        )
        self._slave_to_tool = invert(tool_to_slave)
        spec = robot.spec(detailed=detailed) if empty else robot.spec(layout.slave, self._slave_to_tool, detailed)
        self.cell = Cell({self.task.master: layout.master}, layout.clutter, rng, spec)
        self.cell.place(self.task.master, layout.master_to_world)
        self.arm = Arm(self.cell, robot, layout.master_to_world @ layout.start @ tool_to_slave)

    def _poses(self) -> tuple[np.ndarray, np.ndarray]:
        slave = self.arm.tool_to_world @ self._slave_to_tool if self.task.slave == HAND else self.cell.pose_of("held")
        return self.cell.pose_of(self.task.master), slave

    def true_points(self) -> dict[str, np.ndarray]:
        """Both objects' (P, 3) points in the world."""
        master, slave = self._poses()
        return {
            self.task.master: transform(master, self.layout.master.points),
            self.task.slave: transform(slave, self.layout.slave.points),
        }

    def score(self) -> Check:
        """The task's conditions, by the simulator's geometry. Any contact with the furniture is a collision."""
        master, slave = self._poses()
        errors = self.task.goal.errors(self.layout.master, self.layout.slave, invert(master) @ slave)
        return errors | {"collisions": (float(self.arm.collided), 0.0)}
