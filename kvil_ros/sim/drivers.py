"""Stand-ins for arms' drivers: what each makes of its commands. Written from their source, and never run beside it."""

from collections import deque
from typing import Any

import mujoco
import numpy as np

from kvil_ros.geometry.rigid import rotation_vector_of
from kvil_ros.sim.arm import DELAY_STEPS, Arm
from kvil_ros.sim.robots import STEP
from kvil_ros.sim.urdf import joint_names

_AXES = ("x", "y", "z")


def _turned(rotation: np.ndarray, wrench: np.ndarray) -> np.ndarray:
    return (wrench.reshape(2, 3) @ rotation.T).ravel()


def _pose_error(target: np.ndarray, pose: np.ndarray) -> np.ndarray:
    """(6,) in the base's axes, between (4, 4) poses."""
    return np.r_[target[:3, 3] - pose[:3, 3], rotation_vector_of(target[:3, :3] @ pose[:3, :3].T)]


class Driver:
    """Applies the last wrench at the tool, in the base's axes, for ever.

    Attributes:
        parameters: Its ROS parameters, which it reads in every cycle.
        period: Steps of the simulation from one cycle to the next.
        active: Whether its controller runs. If not, the arm is held where it is.
    """

    period = 1

    def __init__(self, arm: Arm) -> None:
        self.arm, self.parameters, self.active = arm, dict[str, Any](), True
        self.wrench, self.target = np.zeros(6), arm.tool_to_world

    def take_wrench(self, wrench: np.ndarray) -> None:
        """A (6,) command has arrived."""
        self.wrench = wrench

    def take_target(self, pose: np.ndarray) -> None:
        """A (4, 4) target pose has arrived."""
        self.target = pose

    def cycle(self) -> None:
        """One period of the driver's loop."""
        self.arm.wrench = self.wrench


class Crisp(Driver):
    """CartesianController of crisp_controllers at 8093548, as crisp_controllers_demos at db5a36b sets it up.

    Its own spring pulls towards the target pose, and no command ever times out. Without the local Jacobian it takes
    moments about the base's origin, or about the tool if `world_aligned`, as later versions are reported to.
    """

    _ERROR_CLIP = np.repeat([0.1, 0.5], 3)
    _LIMIT_RANGE, _LIMIT_TORQUE, _MAX_NULLSPACE_TORQUE = 0.3, 5.0, 5.0

    def __init__(self, arm: Arm, springs: bool = True, world_aligned: bool = False) -> None:
        super().__init__(arm)
        self._world_aligned, self._posture = world_aligned, arm.angles.copy()
        self._commands = deque([np.zeros_like(arm.angles)] * DELAY_STEPS)
        stiffnesses = {"pos": 400.0 * springs, "rot": 30.0 * springs}
        self._springs = {f"task.k_{kind}_{axis}": k for kind, k in stiffnesses.items() for axis in _AXES}
        self.parameters = self._springs | {"use_local_jacobian": True, "max_delta_tau": 0.5}
        # As docs/first-day.md sets them. The demos have 2 and -1, which is taken literally.
        self.parameters |= {"nullspace.stiffness": 20.0, "nullspace.damping": 9.0}

    def take_posture(self, angles: np.ndarray) -> None:
        """(N,) radians have arrived on target_joint, for its null space."""
        self._posture = angles

    def _jacobian(self, pose: np.ndarray) -> np.ndarray:
        linear, angular = np.vsplit(self.arm.jacobian, 2)
        if self.parameters["use_local_jacobian"]:
            return np.vstack([pose[:3, :3].T @ linear, pose[:3, :3].T @ angular])
        return np.vstack([linear if self._world_aligned else linear + np.cross(pose[:3, 3], angular.T).T, angular])

    def _posture_torques(self, jacobian: np.ndarray) -> np.ndarray:
        """Away from the joints' limits, and in the null space to its posture, at first the one that it had."""
        angles, speeds, stiffness = self.arm.angles, self.arm.rates, self.parameters["nullspace.stiffness"]
        nearness = (1 - np.abs(self.arm.model.jnt_range[: len(angles)].T - angles) / self._LIMIT_RANGE).clip(0)
        pull = stiffness * (self._posture - angles) - self.parameters["nullspace.damping"] * speeds
        pull -= jacobian.T @ np.linalg.solve(jacobian @ jacobian.T + 1e-9 * np.eye(6), jacobian @ pull)
        most = self._MAX_NULLSPACE_TORQUE
        return self._LIMIT_TORQUE * (nearness[0] - nearness[1]) + pull.clip(-most, most)

    def cycle(self) -> None:
        """Add its own springs to the wrench."""
        pose, wrench = self.arm.tool_to_world, self.wrench
        jacobian, stiffness = self._jacobian(pose), np.array([self.parameters[name] for name in self._springs])
        if stiffness.any():
            error = _pose_error(self.target, pose)
            error = _turned(pose[:3, :3].T, error) if self.parameters["use_local_jacobian"] else error
            spring = stiffness * error.clip(-self._ERROR_CLIP, self._ERROR_CLIP)
            wrench = wrench + spring - 2 * np.sqrt(stiffness) * (jacobian @ self.arm.rates)
        wanted, most = wrench @ jacobian + self._posture_torques(jacobian), self.parameters["max_delta_tau"]
        self._commands.append(self._commands[-1] + (wanted - self._commands[-1]).clip(-most, most))
        self.arm.torques = self._commands.popleft().round(9)  # at rest, rounding errors must not count as a command


class ForwardPosition(Driver):
    """forward_position_controller of ros2_controllers at ed360c9, on the servos of a UR under its driver at 696e1a7b.

    It knows no limits, and keeps the last command. The robot follows that with the 30 ms of `servoj`'s lookahead, two
    cycles late. While the controller is inactive it ignores commands, and when activated it holds the arm where it is.

    Attributes:
        paused: Whether the robot's program is paused or stopped. The arm then stands still, and its states go on.
    """

    period = 2
    _LAG, _LATE_CYCLES = 0.03, 2

    def __init__(self, arm: Arm) -> None:
        super().__init__(arm)
        self.paused, self._command, arm.speeds = False, arm.angles.copy(), np.zeros_like(arm.angles)
        self._on_the_way = deque([self._command] * self._LATE_CYCLES)
        self.parameters = {"joints": joint_names(arm.model), "interface_name": "position"}
        self._tare = np.zeros(6)

    def _reading(self) -> np.ndarray:
        return _turned(self.arm.tool_to_world[:3, :3].T, self.arm.sensed_wrench())

    def sensed_wrench(self) -> np.ndarray:
        """(6,) in the tool's axes."""
        return self._reading() - self._tare

    def zero_sensor(self) -> None:
        """In the tool's axes, so an unknown payload shows once the tool tilts."""
        self._tare = self._reading()

    def hold(self) -> None:
        """The controllers have been switched."""
        self._command = self.arm.angles.copy()

    def take_positions(self, positions: np.ndarray) -> None:
        """A command has arrived, with (N,) radians."""
        if self.active:
            self._command = positions

    def cycle(self) -> None:
        """Let the servos close in on the command."""
        self._on_the_way.append(self._command)
        speeds = (self._on_the_way.popleft() - self.arm.angles) / self._LAG
        self.arm.speeds = np.zeros_like(speeds) if self.paused else speeds


class FziForce(Driver):
    """CartesianForceController of FZI's cartesian_controllers at f53f798, with the gains of its example, at 500 Hz.

    It moves a light twin of the arm by the target and the sensed wrench, for 0.02 s in every cycle however long that
    is, and the servos follow. While inactive it ignores commands, and keeps the last one.

    Attributes:
        twist: (6,), as it reports it: that of the twin, in the twin's time.
        senses: Whether its sensor's topic is connected.
    """

    period = 2
    _TWIN_STEP, _TWIN_DRAG, _LINK_MASS = 0.02, 0.9, 0.1
    _GAINS = 0.5 * np.repeat([0.05, 1.5], 3)

    def __init__(self, arm: Arm) -> None:
        super().__init__(arm)
        self.parameters, self.twist, self.senses = {"hand_frame_control": True}, np.zeros(6), True
        self._speeds = arm.speeds = np.zeros_like(arm.angles)
        self._tare = _turned(arm.tool_to_world[:3, :3].T, arm.sensed_wrench())

    def sensed_wrench(self) -> np.ndarray:
        """(6,) in the tool's axes. The sensor was zeroed at the start, so a payload shows once the tool tilts."""
        return _turned(self.arm.tool_to_world[:3, :3].T, self.arm.sensed_wrench()) - self._tare

    def take_wrench(self, wrench: np.ndarray) -> None:
        """It is ignored while inactive, and the last one stays."""
        if self.active:
            self.wrench = wrench

    def _pull(self, pose: np.ndarray) -> np.ndarray:
        return _turned(pose[:3, :3], self.wrench) if self.parameters["hand_frame_control"] else self.wrench

    def _twin_inertia(self) -> np.ndarray:
        arm, link = self.arm, np.zeros((3, self.arm.model.nv))
        inertia, joints = arm.jacobian.T @ arm.jacobian, len(arm.angles)
        for body in arm.model.jnt_bodyid[:joints]:
            mujoco.mj_jacBody(arm.model, arm.data, link, None, body)
            inertia += self._LINK_MASS * link[:, :joints].T @ link[:, :joints]
        return inertia

    def cycle(self) -> None:
        """Move the twin, and command its joints' speeds."""
        arm = self.arm
        arm.speeds = self.active * self._speeds * self._TWIN_STEP / (self.period * STEP)
        if self.active:
            pose = arm.tool_to_world
            force = self._GAINS * (self._pull(pose) + self.senses * _turned(pose[:3, :3], self.sensed_wrench()))
            gain = self._TWIN_STEP * np.linalg.solve(self._twin_inertia(), force @ arm.jacobian)
            self._speeds = self._TWIN_DRAG * (self._speeds + gain)
            self.twist = arm.jacobian @ self._speeds


class FziCompliance(FziForce):
    """CartesianComplianceController of the same commit: the force controller with a spring to a target pose."""

    def __init__(self, arm: Arm) -> None:
        super().__init__(arm)
        self._springs = {
            f"stiffness.{kind}_{axis}": k for kind, k in (("trans", 500.0), ("rot", 20.0)) for axis in _AXES
        }
        self.parameters |= self._springs

    def take_target(self, pose: np.ndarray) -> None:
        """A (4, 4) target pose has arrived."""
        if self.active:
            self.target = pose

    def _pull(self, pose: np.ndarray) -> np.ndarray:
        error = _turned(pose[:3, :3].T, _pose_error(self.target, pose))
        stiffness = np.array([self.parameters[name] for name in self._springs])
        return super()._pull(pose) + _turned(pose[:3, :3], stiffness * error)
