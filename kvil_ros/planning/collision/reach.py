"""Differential inverse kinematics along a path of the tool, by damped least squares.

The arm follows as it does under a Cartesian controller, so it never changes its configuration.
"""

import numpy as np
import pinocchio

from kvil_ros.common.compiling import compiled
from kvil_ros.common.errors import KvilError
from kvil_ros.control.algebra import minus, quaternion, turn_between, vector
from kvil_ros.control.conventions import WEIGHTS
from kvil_ros.control.joints import MIN_DEXTERITY
from kvil_ros.control.kinematics import Kinematics

_TOLERANCE, _EXACT = 0.001, 1e-6  # metres, and radians at `conventions.LEVER`: for a check, and for a trajectory
_LONGEST_STEP = 0.3  # radians
_MOST_STEPS = 12
_WORSENING = 0.9  # of the dexterity at the start, down to which an arm that starts with less may go


class NoPathError(KvilError):
    """A motion cannot be made. Another grasp, turn or way may do."""


@compiled
def _step_towards(
    target: np.ndarray, state: np.ndarray, jacobian: np.ndarray, angles: np.ndarray, tolerance: float
) -> bool:
    """One step of damped least squares, dq = J^T (J J^T + d I)^-1 e, unless the tool has arrived.

    Args:
        target: (7,), the wanted position in metres and xyzw quaternion, in the base frame.
        state: Begins with the same for the tool as it is.
        jacobian: (6, N), from the joints' speeds to the tool's twist.
        angles: (N,) radians. They are changed in place.
        tolerance: Metres, within which the tool has arrived. A radian counts as `conventions.LEVER` metres.

    Returns:
        Whether it had arrived.
    """
    shift, turn = minus(vector(target, 0), vector(state, 0)), turn_between(quaternion(state, 3), quaternion(target, 3))
    error = np.array(shift + turn)
    if np.abs(error * WEIGHTS).max() < tolerance:
        return True
    step = jacobian.T @ np.linalg.solve(jacobian @ jacobian.T + 1e-5 * np.eye(6), error)
    angles += step * min(1.0, _LONGEST_STEP / np.abs(step).max())
    return False


def place_words(place: np.ndarray) -> str:
    """A (3,) place in the base frame, for a message."""
    return "({:.2f}, {:.2f}, {:.2f})".format(*place)


class Reach(Kinematics):
    """For the dry run's thread. Angles are (N,), of the joints from the base to the tool."""

    def __init__(self, urdf: str, base: str, tool: str) -> None:
        super().__init__(urdf, base, tool)
        self._rest, self._base_pose = np.zeros(len(self._names)), self._to_base.homogeneous
        _step_towards(self._state[:7].copy(), self._state, self.guard.jacobian, self._rest.copy(), 0.0)  # compiles now

    def frames_at(self, angles: np.ndarray) -> np.ndarray:
        """Forward kinematics: the (N + 1, 4, 4) poses of the URDF's root and of each joint, in the base frame."""
        self.state(self._names, angles, self._rest)
        return self._frames()

    def _frames(self) -> np.ndarray:
        placements = self._data.oMi
        return self._base_pose @ np.array([np.eye(4), *(placements[joint].homogeneous for joint in self._chain)])

    def _arrive(self, target: np.ndarray, angles: np.ndarray, tolerance: float = _TOLERANCE) -> bool:
        """Inverse kinematics by damped least squares. Returns whether the tool has reached the target.

        Args:
            target: (7,), a position in metres and an xyzw quaternion, in the base frame.
            angles: (N,) radians to begin from. They are changed in place.
            tolerance: Metres within which the tool has arrived.
        """
        for _ in range(_MOST_STEPS):
            self.state(self._names, angles, self._rest)
            if _step_towards(target, self._state, self.guard.jacobian, angles, tolerance):
                return True
        return False

    def joint_path(self, poses: np.ndarray, start: np.ndarray) -> np.ndarray:
        """Inverse kinematics: the (T, N) angles for (T, 4, 4) poses of the tool that `follow` has accepted."""
        angles, path = start.copy(), []
        for pose in poses:
            self._arrive(pinocchio.SE3ToXYZQUAT(pinocchio.SE3(pose)), angles, _EXACT)
            path.append(angles.copy())
        return np.array(path)

    def follow(
        self, poses: np.ndarray, start: np.ndarray, margin: float, caution: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Inverse kinematics along a path. Raises a `NoPathError` beyond reach, or near a singularity or a limit.

        Args:
            poses: (T, 4, 4) of the tool in the base frame, close together.
            start: (N,) radians from which the arm sets out.
            margin: Radians to keep from each limit.
            caution: Multiplies that margin, and the least singular value that the Jacobian must keep.

        Returns:
            The (T, N) angles, and the (T, N + 1, 4, 4) frames of the root and the joints.
        """
        self.state(self._names, start, self._rest)
        angles, path, frames, jacobians = start.copy(), [], [], [self.guard.jacobian.copy()]
        for pose in poses:
            target = pinocchio.SE3ToXYZQUAT(pinocchio.SE3(pose))  # SciPy's checks would take longer than the rest
            if not self._arrive(target, angles):
                raise NoPathError(f"the arm cannot reach {place_words(target[:3])}")
            path.append(angles.copy())
            frames.append(self._frames())
            jacobians.append(self.guard.jacobian.copy())
        dexterities = np.linalg.svd(np.array(jacobians) * WEIGHTS[:, None], compute_uv=False)[:, -1]
        if dexterities.min() < min(caution * MIN_DEXTERITY, _WORSENING * dexterities[0]):
            raise NoPathError(
                f"the arm would near a singularity at {place_words(poses[dexterities.argmin() - 1, :3, 3])}"
            )
        joints, margin = self.guard.joints, caution * margin
        lower, upper = np.minimum(joints["lower"] + margin, start), np.maximum(joints["upper"] - margin, start)
        if (beyond := ((path < lower) | (path > upper)).any(0)).any():
            raise NoPathError(f"{self._names[beyond.argmax()]} would reach the end of its range")
        return np.array(path), np.array(frames)
