"""The tool's state and the gravity term, from joint states and a URDF."""

from collections.abc import Sequence

import numpy as np
import pinocchio

from kvil_ros.errors import KvilError, unknown

_DAMPING = 0.03  # metres; bounds the gravity term of an outstretched arm


class Kinematics:
    """Only the joints between `base` and `tool` count; others, such as a gripper's, stay at zero."""

    def __init__(self, urdf: str, base: str, tool: str) -> None:
        try:
            self._model = model = pinocchio.buildModelFromXML(urdf)
        except (ValueError, RuntimeError) as error:
            raise KvilError("robot_description is not a valid URDF") from error
        for name in (base, tool):
            if not model.existFrame(name):
                raise unknown("link", name, (frame.name for frame in model.frames))
        self._data, self._tool = model.createData(), model.getFrameId(tool)
        mount = model.frames[model.getFrameId(base)]
        if mount.parent:
            raise KvilError(f"the link {base} moves in the URDF, so it cannot be the base")
        self._to_base = mount.placement.inverse()
        self._axes = np.kron(np.eye(2), self._to_base.rotation)
        chain = list(model.supports[model.frames[self._tool].parent])[1:]
        self._joints = {
            model.names[i]: (model.joints[i].idx_q, model.joints[i].nq, model.joints[i].idx_v) for i in chain
        }
        self._columns = [index for _, _, index in self._joints.values()]
        self._position, self._velocity = pinocchio.neutral(model), np.zeros(model.nv)
        self._jacobian = np.zeros((6, model.nv))

    def state(
        self, names: Sequence[str], positions: Sequence[float], velocities: Sequence[float]
    ) -> list[float] | None:
        """The controller's 13 numbers, or None if the message is about other joints, such as a gripper's alone."""
        rows = {name: row for row, name in enumerate(names)}
        if not any(name in rows for name in self._joints):
            return None
        for name, (slot, size, index) in self._joints.items():
            if name not in rows or min(len(positions), len(velocities)) < len(names):
                raise KvilError(f"the joint states lack the position or the velocity of {name}")
            angle = positions[rows[name]]
            self._position[slot : slot + size] = angle if size == 1 else (np.cos(angle), np.sin(angle))
            self._velocity[index] = velocities[rows[name]]
        aligned = pinocchio.LOCAL_WORLD_ALIGNED
        self._jacobian = self._axes @ pinocchio.computeFrameJacobian(
            self._model, self._data, self._position, self._tool, aligned
        ).reshape(6, -1)
        pose = self._to_base * pinocchio.updateFramePlacement(self._model, self._data, self._tool)
        return [*pinocchio.SE3ToXYZQUAT(pose).tolist(), *(self._jacobian @ self._velocity).tolist()]

    def gravity_wrench(self) -> np.ndarray:
        """The (6,) wrench at the tool that best cancels gravity and Coriolis forces, at the last state."""
        torques = pinocchio.nonLinearEffects(self._model, self._data, self._position, self._velocity)[self._columns]
        left, strengths, right = np.linalg.svd(self._jacobian[:, self._columns], full_matrices=False)
        return left @ (strengths / np.maximum(strengths, _DAMPING) ** 2 * (right @ torques))
