"""Forward kinematics with Pinocchio: the tool's pose, twist and Jacobian, and the gravity term, from joint states."""

from collections.abc import Sequence

import numpy as np
import pinocchio

from kvil_ros.common.compiling import compiled
from kvil_ros.common.errors import KvilError, unknown
from kvil_ros.control.joints import JOINT, JointGuard

Numbers = Sequence[float] | np.ndarray
_DAMPING = 0.03  # metres; bounds the gravity term of an outstretched arm


@compiled
def _take_joints(
    angles: np.ndarray,
    speeds: np.ndarray,
    rows: np.ndarray,
    slots: np.ndarray,
    columns: np.ndarray,
    joints: np.ndarray,
    position: np.ndarray,
    velocity: np.ndarray,
) -> None:
    """Copy a JointState message's values into the arm's records and into Pinocchio's vectors.

    Args:
        angles, speeds: The message's arrays, in its own order.
        rows: (N,), where each of the arm's joints is in those.
        slots: (N, 2), each joint's index and size in `position`. A continuous joint is held there as cosine and sine.
        columns: (N,), each joint's index in `velocity`.
        joints, position, velocity: Are written.
    """
    for n in range(len(joints)):
        angle, slot = angles[rows[n]], slots[n, 0]
        joints[n].angle = position[slot] = angle
        joints[n].speed = velocity[columns[n]] = speeds[rows[n]]
        if slots[n, 1] == 2:
            position[slot], position[slot + 1] = np.cos(angle), np.sin(angle)


@compiled
def _take_tool(
    pose: np.ndarray,
    whole: np.ndarray,
    axes: np.ndarray,
    columns: np.ndarray,
    joints: np.ndarray,
    jacobian: np.ndarray,
    state: np.ndarray,
) -> None:
    """Write the arm's (6, N) `jacobian` and the tool's (13,) `state`, both in the base frame.

    Args:
        pose: (7,), the tool's position and xyzw quaternion.
        whole: (6, nv), the Jacobian of the whole model, in the axes of the URDF's root.
        axes: (3, 3), from those axes to the base's.
        columns: (N,), the arm's joints among the model's.
        joints: (N,) records with their speeds.
    """
    for i in range(7):
        state[i] = pose[i]
    for i in range(6):
        row, first = i % 3, i - i % 3
        state[7 + i] = 0.0
        for n in range(len(joints)):
            jacobian[i, n] = 0.0
            for k in range(3):
                jacobian[i, n] += axes[row, k] * whole[first + k, columns[n]]
            state[7 + i] += jacobian[i, n] * joints[n].speed


def _joint_of(frame: pinocchio.Frame) -> int:
    """The index of the joint that carries a frame. Pinocchio 3 renamed the attribute."""
    return frame.parentJoint if hasattr(frame, "parentJoint") else frame.parent


class Kinematics:
    """Only the joints between `base` and `tool` count; others, such as a gripper's, stay at zero.

    Attributes:
        guard: Their limits, and where they were at the last state. With `momenta`, it has those too.
    """

    def __init__(self, urdf: str, base: str, tool: str, momenta: bool = False) -> None:
        self._momenta = momenta
        try:
            self._model = model = pinocchio.buildModelFromXML(urdf)
        except (ValueError, RuntimeError) as error:
            raise KvilError("robot_description is not a valid URDF") from error
        for name in (base, tool):
            if not model.existFrame(name):
                raise unknown("link", name, (frame.name for frame in model.frames))
        self._data, self._tool = model.createData(), model.getFrameId(tool)
        mount = model.frames[model.getFrameId(base)]
        if _joint_of(mount):
            raise KvilError(f"the link {base} moves in the URDF, so it cannot be the base")
        self._to_base = mount.placement.inverse()
        self._axes = self._to_base.rotation.copy()
        if not (chain := list(model.supports[_joint_of(model.frames[self._tool])])[1:]):
            raise KvilError(f"no joint moves the link {tool} in the URDF, so it cannot be the tool")
        self._chain, self._names = chain, [model.names[i] for i in chain]
        self._columns = np.array([model.joints[i].idx_v for i in chain], int)
        self._slots = np.array([(model.joints[i].idx_q, model.joints[i].nq) for i in chain], int).reshape(-1, 2)
        self._position, self._velocity = pinocchio.neutral(model), np.zeros(model.nv)
        self._message_names: Sequence[str] | None = None
        self._rows, self._state = np.zeros(len(chain), int), np.zeros(13)
        self.guard = JointGuard(self._names, self._limits(), np.zeros((6, len(chain))))
        self.state(self._names, [0.0] * len(chain), [0.0] * len(chain))  # compiles now, and not in a step

    def _limits(self) -> np.ndarray:
        """A limit that the URDF leaves at zero, or that a joint lacks, is infinite."""
        model, joints, (slots, sizes) = self._model, np.zeros(len(self._names), JOINT), self._slots.T
        lower, upper = model.lowerPositionLimit[slots], model.upperPositionLimit[slots]
        bounded = (sizes == 1) & (lower < upper)
        joints["lower"], joints["upper"] = np.where(bounded, lower, -np.inf), np.where(bounded, upper, np.inf)
        for name, limits in (("max_speed", model.velocityLimit), ("max_torque", model.effortLimit)):
            joints[name] = np.where(limits[self._columns] > 0, limits[self._columns], np.inf)
        return joints

    def state(self, names: Sequence[str], positions: Numbers, velocities: Numbers) -> list[float] | None:
        """The tool's position, xyzw quaternion and twist in the base frame, from a JointState message's fields.

        None if the message is about other joints, such as a gripper's alone.
        """
        if names != self._message_names or min(len(positions), len(velocities)) < len(names):
            if not set(names) & set(self._names):
                return None
            for name in self._names:
                if name not in names or min(len(positions), len(velocities)) < len(names):
                    raise KvilError(f"the joint states lack the position or the velocity of {name}")
            self._message_names, self._rows[:] = names, [names.index(name) for name in self._names]
        joints, model, data = self.guard.joints, self._model, self._data
        angles, speeds = np.asarray(positions, float), np.asarray(velocities, float)
        _take_joints(angles, speeds, self._rows, self._slots, self._columns, joints, self._position, self._velocity)
        whole = pinocchio.computeFrameJacobian(model, data, self._position, self._tool, pinocchio.LOCAL_WORLD_ALIGNED)
        pose = pinocchio.SE3ToXYZQUAT(self._to_base * pinocchio.updateFramePlacement(model, data, self._tool))
        _take_tool(pose, whole.reshape(6, -1), self._axes, self._columns, joints, self.guard.jacobian, self._state)
        if self._momenta:
            joints["momentum"] = (pinocchio.crba(model, data, self._position) @ self._velocity)[self._columns]
        return self._state.tolist()

    def axes_of(self, link: str) -> tuple[np.ndarray, bool] | None:
        """How to read a vector that is given in a link's axes, if that is fixed to the tool or to the base.

        Returns the (3, 3) rotation into the axes of that one, and whether it is the tool.
        """
        if not self._model.existFrame(link):
            return None
        frame, tool = self._model.frames[self._model.getFrameId(link)], self._model.frames[self._tool]
        if _joint_of(frame) == _joint_of(tool):
            return tool.placement.rotation.T @ frame.placement.rotation, True
        return None if _joint_of(frame) else (self._axes @ frame.placement.rotation, False)

    def gravity_wrench(self) -> np.ndarray:
        """The (6,) wrench at the tool that best cancels gravity and Coriolis forces, at the last state."""
        torques = pinocchio.nonLinearEffects(self._model, self._data, self._position, self._velocity)[self._columns]
        left, strengths, right = np.linalg.svd(self.guard.jacobian, full_matrices=False)
        return left @ (strengths / np.maximum(strengths, _DAMPING) ** 2 * (right @ torques))
