"""Limits in joint space: range, speed, torque and singularities. Compiled, since they are checked in every step.

`joints` is an (N,) array of JOINT records, from the base to the tool. `jacobian` is (6, N), from the joints' speeds to
the tool's twist in the base's axes. `all_gains` and `bodies` hold one record each: the settings, and the virtual pose.
"""

import numpy as np

from kvil_ros.common.compiling import compiled
from kvil_ros.control.conventions import LEVER
from kvil_ros.control.records import BODY, gains_of
from kvil_ros.control.settings import ControlSettings

_FOR_LIMITS = ("angle", "speed", "lower", "upper", "max_speed", "max_torque", "wandered")
_FOR_CONTACT = ("momentum", "smooth_momentum", "smooth_torque", "usual", "surprise", "friction", "timed")
JOINT = np.dtype([(name, float) for name in _FOR_LIMITS + _FOR_CONTACT], align=True)
FREE, AT_LIMIT, TOO_FAST, SINGULAR, WANDERING = range(5)
_BRAKING_TIME = 0.2  # seconds
_SPEED_SHARE = 0.8  # of a joint's rated speed
MIN_DEXTERITY = 0.025  # metres of the tool for a radian of the joints, in its hardest direction
_CREEP = 0.01  # rad/s, which is a sensor's noise
_MAX_WANDER = 0.6  # radians of motion that moves the tool nowhere
_WORSENING = 0.8  # of the dexterity at the start, down to which an arm that starts near a singularity may go


@compiled
def limit_wrench(
    all_gains: np.ndarray, bodies: np.ndarray, last: np.ndarray, joints: np.ndarray, jacobian: np.ndarray, dt: float
) -> None:
    """Scale the body's wrench w so that the torques J^T w, and their rates, stay within the joints' limits.

    Scaling keeps the wrench's direction, which clipping joint by joint would not.

    Args:
        last: (6,), the wrench of the step before, `dt` seconds ago. It is overwritten with the new one.
    """
    gains, wrench = all_gains[0], bodies[0].wrench
    size = pace = 1.0
    for n in range(len(joints)):
        torque = 0.0
        for i in range(6):
            torque += jacobian[i, n] * wrench[i]
        size = min(size, gains.joint_torque_share * joints[n].max_torque / (abs(torque) + 1e-12))
    for n in range(len(joints)):
        change = 0.0
        for i in range(6):
            change += jacobian[i, n] * (size * wrench[i] - last[i])
        pace = min(pace, gains.max_joint_torque_rate * dt / (abs(change) + 1e-12))
    for i in range(6):
        wrench[i] = last[i] = last[i] + pace * (size * wrench[i] - last[i])


@compiled
def check_joints(all_gains: np.ndarray, joints: np.ndarray) -> tuple[int, int]:
    """FREE, AT_LIMIT or TOO_FAST, and the index of the joint.

    A joint is at its limit if it could not brake before the margin. One that is near its limit may still move away from
    it.
    """
    margin = all_gains[0].joint_margin
    for n in range(len(joints)):
        joint = joints[n]
        stop = joint.angle + _BRAKING_TIME * joint.speed
        if abs(joint.speed) > _SPEED_SHARE * joint.max_speed:
            return TOO_FAST, n
        if abs(joint.speed) > _CREEP and (
            stop > joint.upper - margin if joint.speed > 0 else stop < joint.lower + margin
        ):
            return AT_LIMIT, n
    return FREE, 0


@compiled
def check_posture(joints: np.ndarray, jacobian: np.ndarray, least_dexterity: np.ndarray, dt: float) -> int:
    """FREE, SINGULAR or WANDERING, from the Jacobian's singular value decomposition.

    The arm is singular if the least singular value is small. It wanders if its motion in the null space adds up to too
    much.

    Args:
        least_dexterity: (1,), a lower bound that is set at a goal's start, so that an arm can be led out of a
            singularity.
        dt: Seconds since the last call, or 0 at a goal's start.
    """
    weighted = jacobian.copy()
    weighted[3:] *= LEVER
    _, strengths, directions = np.linalg.svd(weighted)
    least_dexterity[0] = min(least_dexterity[0], _WORSENING * strengths[-1]) if dt == 0 else least_dexterity[0]
    if strengths[-1] < min(least_dexterity[0], MIN_DEXTERITY):
        return SINGULAR
    wandered = 0.0
    for direction in directions[len(strengths) :]:
        speed = 0.0
        for n in range(len(joints)):
            speed += direction[n] * joints[n].speed
        for n in range(len(joints)):
            joints[n].wandered += direction[n] * speed * dt
    for n in range(len(joints)):
        wandered += joints[n].wandered ** 2
    return WANDERING if wandered > _MAX_WANDER**2 else FREE


class JointGuard:
    """The `joints` from an arm's base to its tool, and their (6, N) `jacobian`, which `Kinematics` keeps current."""

    _POSTURE_PERIOD = 0.02  # seconds; that check takes as long as a whole step

    def __init__(self, names: list[str], joints: np.ndarray, jacobian: np.ndarray) -> None:
        self.names, self.joints, self.jacobian = names, joints, jacobian
        self._last_wrench, self._least_dexterity, self._elapsed = np.zeros(6), np.zeros(1), 0.0
        # Compiles now, and not in a step.
        gains = gains_of(ControlSettings())
        self.start(np.zeros(6))
        self.limit(gains, np.zeros(1, BODY), 0.0)
        self.fault(gains, 0.0)

    def start(self, wrench: np.ndarray) -> None:
        """Begin a goal. The rate limit starts from this (6,) wrench."""
        self._last_wrench[:], self._least_dexterity[:], self.joints["wandered"] = wrench, np.inf, 0
        check_posture(self.joints, self.jacobian, self._least_dexterity, 0.0)

    def posture(self) -> np.ndarray:
        """The (N,) angles without the goal's motion in the null space, which is how the dry run expects them."""
        return self.joints["angle"] - self.joints["wandered"]

    def forget(self) -> None:
        """Start the rate limit from zero, since the watchdog has sent that meanwhile."""
        self._last_wrench[:] = 0

    def limit(self, gains: np.ndarray, body: np.ndarray, dt: float) -> None:
        """Cut the body's wrench down to what the joints may be given in a step of `dt` seconds."""
        limit_wrench(gains, body, self._last_wrench, self.joints, self.jacobian, dt)

    def fault(self, gains: np.ndarray, dt: float) -> tuple[str, str] | None:
        """Check the joints' ranges and speeds, and now and then for a singularity and an elbow that wanders.

        Args:
            gains: The controller's settings, as an array of one record.
            dt: Seconds since the last call.

        Returns:
            The cause and the message if the motion must stop, and else None.
        """
        verdict, joint = check_joints(gains, self.joints)
        self._elapsed += dt
        if not verdict and self._elapsed > self._POSTURE_PERIOD:
            verdict = check_posture(self.joints, self.jacobian, self._least_dexterity, self._elapsed)
            self._elapsed = 0.0
        if not verdict:
            return None
        return {
            AT_LIMIT: ("joint_limit", f"{self.names[joint]} nears the end of its range"),
            TOO_FAST: ("joint_limit", f"{self.names[joint]} nears its rated speed"),
            SINGULAR: ("singular", "the arm nears a singularity, such as the end of its reach"),
            WANDERING: ("wandering", "the elbow moves by itself: give the driver a stiffer null space"),
        }[verdict]
