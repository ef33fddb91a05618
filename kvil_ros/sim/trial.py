"""One attempt of a simulated arm at a task. `in_gripper` and `on_table` have the two ways in which it can start."""

from abc import ABC, abstractmethod

import numpy as np

from kvil_ros.recordings.frame import Frame
from kvil_ros.sim.arm import Arm
from kvil_ros.sim.cell import Cell
from kvil_ros.sim.layout import Layout
from kvil_ros.sim.tasks.judge import Check
from kvil_ros.sim.tasks.task import Task


class Trial(ABC):
    """The physics, the camera's images and the truth. A subclass builds the `layout`, the `cell` and the `arm`."""

    layout: Layout
    cell: Cell
    arm: Arm

    @property
    def task(self) -> Task:
        """What is to be done."""
        return self.layout.task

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

    @abstractmethod
    def true_points(self) -> dict[str, np.ndarray]:
        """The objects' (P, 3) points in the world, by name."""

    @abstractmethod
    def score(self) -> Check:
        """The task's conditions, as they stand now."""

    def close(self) -> None:
        """Free the renderer."""
        self.cell.close()
