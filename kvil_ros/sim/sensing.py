"""The force sensor in a simulated arm's flange."""

import numpy as np

from kvil_ros.sim.arm import Arm, moment_of_weight
from kvil_ros.sim.cell import Cell
from kvil_ros.sim.robots import Robot


class SensingArm(Arm):
    """Its sensor feels the gripper's inertia too. Only the gripper's weight is taken out, as a UR does."""

    def __init__(self, cell: Cell, robot: Robot, tool_to_world: np.ndarray) -> None:
        super().__init__(cell, robot, tool_to_world)
        self._flange_axes = self.data.site("flange").xmat.reshape(3, 3)  # a view, which MuJoCo keeps up to date
        self._mount = self.model.body(self.model.site("flange").bodyid[0])
        self._gripper_mass = float(self._mount.subtreemass[0])

    def sensed_force(self) -> np.ndarray:
        """The (3,) force of `sensed_wrench` in the tool's axes, at a fifth of its cost."""
        force = self.disturbance[:3] - self._flange_axes @ self.data.sensordata[:3]
        force[2] += 9.81 * (self._gripper_mass - self.payload_error)
        return force @ self.data.xmat[self._tool].reshape(3, 3)

    def _contact_wrench(self) -> np.ndarray:
        flange, mount = self.data.site("flange"), self._mount
        wrench = -(self.data.sensordata.reshape(2, 3) @ flange.xmat.reshape(3, 3).T)
        weight = mount.subtreemass[0] * self.model.opt.gravity
        wrench -= weight, moment_of_weight(self.data.subtree_com[mount.id] - flange.xpos, weight[2])
        return wrench.ravel()
