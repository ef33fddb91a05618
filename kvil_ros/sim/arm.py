"""A simulated arm under torque control, with the faults of a real one."""

from collections import deque
from collections.abc import Callable

import mujoco
import numpy as np

from kvil_ros.common.errors import KvilError
from kvil_ros.geometry.rigid import pose_from, rotation_vector_of
from kvil_ros.sim.cell import Cell
from kvil_ros.sim.robots import Robot

DELAY_STEPS = 2  # from a command to its torque
PAYLOAD_ERROR = 0.1  # kilograms that its driver does not know of
_SERVO_LAG = 0.002  # seconds
_CENTRING_STEPS = 200  # in which a seventh joint takes the others away from their limits
_LIMIT_MARGIN = 0.3  # radians that a start keeps from the joints' limits


def moment_of_weight(lever: np.ndarray, force: float) -> tuple[float, float, float]:
    """Of a force along z at a (3,) lever. NumPy's cross product takes as long as a step of the physics."""
    return lever[1] * force, -lever[0] * force, 0.0


class Arm:
    """Applies the last command for ever, as drivers do, on top of its own imperfect gravity compensation.

    The command is `wrench` plus the joints' `torques`, unless their `speeds` are set: then stiff servos follow those.
    Wrenches and twists are (linear, angular) at the tool's origin, in the base's axes. `angles` and `rates` are live.
    """

    def __init__(self, cell: Cell, robot: Robot, tool_to_world: np.ndarray) -> None:
        self.robot, self.model, self.data = robot, cell.model, cell.data
        joints = len(robot.friction)
        self._own = own = slice(joints)  # they come first among the model's
        self.angles, self.rates = self.data.qpos[own], self.data.qvel[own]
        self.model.dof_frictionloss[own], self.model.dof_damping[own] = robot.friction, robot.damping
        self.model.dof_solimp[own, :2] = 0.99, 0.9999  # dry friction that holds, where MuJoCo's default creeps
        self._tool, self._held = self.model.body("tool").id, self.model.body("held").id
        self._jacobian, self._load_jacobian = np.zeros((6, self.model.nv)), np.zeros((3, self.model.nv))
        self.jacobian = self._jacobian[:, own]
        self._max_torques = np.array(robot.max_torques, float)
        self._commands = deque([np.zeros(6)] * DELAY_STEPS)
        self.wrench, self.torques = np.zeros(6), np.zeros(joints)
        self.speeds: np.ndarray | None = None
        self.disturbance = np.zeros(6)  # from outside, such as a person's push
        self.compensates_gravity, self.payload_error = True, PAYLOAD_ERROR
        self.collided = False
        self._switched_on = False  # until the first command, a real arm's position control would keep it from sagging
        self.teleport(tool_to_world)

    def _update(self) -> None:
        mujoco.mj_step1(self.model, self.data)
        mujoco.mj_jacBody(self.model, self.data, self._jacobian[:3], self._jacobian[3:], self._tool)

    def teleport(self, tool_to_world: np.ndarray) -> None:
        """Put the arm at rest with its tool at a pose."""
        if not any(self._reach(tool_to_world, posture) for posture in self.robot.postures):
            raise KvilError(f"the simulated arm cannot reach {tool_to_world[:3, 3].round(2)}")

    def _reach(self, tool_to_world: np.ndarray, posture: tuple[float, ...]) -> bool:
        """By damped inverse kinematics."""
        angles, (lower, upper) = self.angles, self.model.jnt_range[self._own].T
        angles[:], self.rates[:] = posture, 0
        for attempt in range(_CENTRING_STEPS + 400):
            self._update()
            pose = self.tool_to_world
            error = np.r_[
                tool_to_world[:3, 3] - pose[:3, 3], rotation_vector_of(tool_to_world[:3, :3] @ pose[:3, :3].T)
            ]
            centring = len(angles) > 6 and attempt < _CENTRING_STEPS
            if np.abs(error).max() < 1e-7 and not centring:
                return True
            away = -centring * ((2 * angles - lower - upper) / (upper - lower)) ** 5 / 2
            error -= self.jacobian @ away
            step = away + self.jacobian.T @ np.linalg.solve(self.jacobian @ self.jacobian.T + 1e-3 * np.eye(6), error)
            step *= min(1, 0.1 / np.abs(step).max())
            angles[:] = np.clip(angles + step, lower + _LIMIT_MARGIN, upper - _LIMIT_MARGIN)
        return False

    @property
    def tool_to_world(self) -> np.ndarray:
        """(4, 4)."""
        return pose_from(self.data.xmat[self._tool].reshape(3, 3), self.data.xpos[self._tool])

    def state(self) -> np.ndarray:
        """(13,): the tool's position, xyzw quaternion and twist."""
        data, state = self.data, np.empty(13)
        state[:3], state[3:6], state[6] = data.xpos[self._tool], data.xquat[self._tool, 1:], data.xquat[self._tool, 0]
        state[7:] = self.jacobian @ self.rates
        return state

    def sensed_wrench(self) -> np.ndarray:
        """(6,): what a force sensor reads of contacts, pushes and the unknown payload. It feels no inertia."""
        weight, origin = np.array([0, 0, -9.81 * self.payload_error]), self.data.xpos[self._tool]
        wrench = self.disturbance + np.r_[weight, moment_of_weight(self.data.xipos[self._held] - origin, weight[2])]
        return wrench + self._contact_wrench()

    def _contact_wrench(self) -> np.ndarray:
        """The servos have no friction, so contacts are the only constraints."""
        if not self.data.ncon:
            return np.zeros(6)
        return np.linalg.lstsq(self.jacobian.T, self.data.qfrc_constraint, rcond=1e-3)[0]

    def _servo_torques(self, speeds: np.ndarray) -> np.ndarray:
        self.model.dof_frictionloss[self._own] = self.model.dof_damping[self._own] = 0  # a servo makes up for both
        torques, accelerations = np.zeros((2, self.model.nv))
        accelerations[self._own] = (speeds - self.rates) / _SERVO_LAG
        mujoco.mj_mulM(self.model, self.data, torques, accelerations)
        return (torques + self.data.qfrc_bias)[self._own]

    def _commanded_torques(self) -> np.ndarray:
        self._switched_on = self._switched_on or bool(self.wrench.any() or self.torques.any())
        self._commands.append(self.wrench.copy())
        torques = self._commands.popleft() @ self.jacobian + self.torques
        if self.compensates_gravity:
            mujoco.mj_jacBodyCom(self.model, self.data, self._load_jacobian, None, self._held)
            unknown = 9.81 * self.payload_error * self._switched_on * self._load_jacobian[2, self._own]
            torques += self.data.qfrc_bias[self._own] - unknown
        return torques

    def step(self, on_forces: Callable[[], None] = lambda: None) -> None:
        """One millisecond of physics. `on_forces` is called while the contacts' forces are known."""
        torques = self._commanded_torques() if self.speeds is None else self._servo_torques(self.speeds)
        torques = np.minimum(np.maximum(torques, -self._max_torques), self._max_torques)
        self.data.qfrc_applied[self._own] = torques + self.disturbance @ self.jacobian
        mujoco.mj_step2(self.model, self.data)
        on_forces()
        self._update()
        self.collided |= self.data.ncon > 0
