"""The arm at the start of a task, with new objects in a new place."""

from contextlib import suppress

import numpy as np

from kvil_ros.errors import KvilError
from kvil_ros.geometry.rigid import invert, pose_from, rotation_from, transform
from kvil_ros.recordings.frame import Frame
from kvil_ros.sim.arm import Arm
from kvil_ros.sim.cell import Cell
from kvil_ros.sim.demonstrations import DEMONSTRATIONS, demonstrations
from kvil_ros.sim.layout import draw_layout, stream
from kvil_ros.sim.parts import Body
from kvil_ros.sim.robots import ROBOTS
from kvil_ros.sim.tasks import TASKS, Check
from kvil_ros.tracks import HAND

_DRAWS = 5
# The tool's axes in the master's frame: reaching away from the base, and 30 degrees down.
_REACHING = rotation_from([2 * np.pi / 3, 0, 0])
# The tool's axes in a hand's frame: z along the fingers, x towards the thumb.
_POINTING = np.array([[0.0, 0.0, -1.0], [-1.0, 0.0, 0.0], [0.0, 1.0, 0.0]])


class Trial:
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
        self.task, rng = TASKS[task_name], stream("trial", task_name, seed)
        for _ in range(_DRAWS - 1):
            with suppress(KvilError):  # now and then, a start is out of the arm's reach
                self._set_up(rng, slave, master, detailed)
                return
        self._set_up(rng, slave, master, detailed)

    @staticmethod
    def with_demonstrated_objects(task_name: str, seed: int, detailed: bool = False, robot: str = "ur5e") -> "Trial":
        """The objects of one of the seed's demonstrations, in new places and seen from elsewhere."""
        shown = demonstrations(task_name, DEMONSTRATIONS, seed)[seed % DEMONSTRATIONS].layout
        return Trial(task_name, seed, shown.slave, detailed, shown.master, robot)

    def _set_up(self, rng: np.random.Generator, slave: Body | None, master: Body | None, detailed: bool) -> None:
        self.layout = layout = draw_layout(self.task, rng, slave, master)
        empty, robot = self.task.slave == HAND, self._robot
        axes = _POINTING if empty else self.task.start_attitude.T @ _REACHING
        tool_to_slave = pose_from(
            axes, layout.slave.marks[self.task.point if empty else "grip"] - axes @ robot.fingertip
        )
        self._slave_to_tool = invert(tool_to_slave)
        spec = robot.spec(detailed=detailed) if empty else robot.spec(layout.slave, self._slave_to_tool, detailed)
        self.cell = Cell({self.task.master: layout.master}, layout.clutter, rng, spec)
        self.cell.place(self.task.master, layout.master_to_world)
        self.arm = Arm(self.cell, robot, layout.master_to_world @ layout.start @ tool_to_slave)

    @property
    def time(self) -> float:
        """Simulated seconds."""
        return float(self.cell.data.time)

    def step(self) -> None:
        """One millisecond of physics."""
        self.arm.step()

    def capture(self, time: float) -> Frame:
        """What the camera sees now, stamped `time`."""
        return self.cell.capture(self.layout.camera_to_world, time)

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
        errors = self.task.errors(self.layout.master, self.layout.slave, invert(master) @ slave)
        return errors | {"collisions": (float(self.arm.collided), 0.0)}

    def close(self) -> None:
        """Free the renderer."""
        self.cell.close()


def passed(score: Check) -> bool:
    """Whether every error is within its limit."""
    return all(error <= limit for error, limit in score.values())
