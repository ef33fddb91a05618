"""Admittance control of a stiff arm that takes joint positions. Compiled, since it runs in every step.

The law's virtual pose is the end of a spring, as it is for a torque-controlled arm. Here the spring is computed: with
stiffness K, damping D and the sensed force F, the commanded position x follows

    dx/dt = v_virtual + (K (x_virtual - x) + F) / D.

At K = 5000 N/m and D = 1000 N s/m, a push of 10 N moves the tool by 2 mm, at first with 10 mm/s. The orientation is
stiff. Damped least squares turn the twist into joint speeds (differential inverse kinematics), which are limited and
then integrated. These arguments recur:

    gains: The controller's settings, as a record with the fields of `ControlSettings`.
    body: The virtual pose, which the arm follows as if on a spring, with its twist and the last wrench.
    stage: One move of the plan: its keypoints, their paths and constraints, and the `share` of its time that is over.
    state: (13,), the tool's measured position, xyzw quaternion, linear and angular velocity, in the base frame.
    dt: Seconds since the last step.
    joints: (N,) records of the joints' measured angles and speeds, and of their limits.
    jacobian: (6, N), from the joints' speeds to the tool's twist in the base's axes.
    command, rates: (N,) radians and rad/s that are commanded. They are changed in place.
"""

import math

import numpy as np

from kvil_ros.common.compiling import Record, compiled, specialised
from kvil_ros.control.algebra import (
    Vector,
    add,
    along,
    between,
    length,
    limited,
    minus,
    quaternion,
    rotate,
    store,
    times,
    turn_between,
    vector,
)
from kvil_ros.control.contact import ContactDetector
from kvil_ros.control.conventions import LEVER
from kvil_ros.control.joints import JointGuard
from kvil_ros.control.records import BODY, STAGE, gains_of
from kvil_ros.control.settings import ControlSettings

_SMOOTHING = 0.004  # seconds, of the sensed force. More delay makes a contact ring
_DEADBAND = 1.0  # newtons of a sensor's noise, to which the arm does not yield
_LEAST_DAMPING = 300.0  # N s/m. With less, a servo's lag makes the arm bounce on a table
_TURNING = 20.0  # 1/s at which the commanded orientation follows the virtual one
_SINGULAR = 0.005  # metres a radian: the damping of the least squares
_SPEED_SHARE, _BRAKING_SHARE = 0.6, 0.5  # of a joint's rated speed, and of the acceleration for nearing its limits
_STANDING_LEAD = 0.005  # radians by which the command may be ahead of joints that stand still
_RECENTLY = 0.15  # seconds over which the tool's recent place is averaged

_MEMORY = np.dtype([("force", float, 3), ("recent", float, 3), ("overloaded", float)], align=True)


@compiled
def _bound_lead(gains: Record, joints: np.ndarray, command: np.ndarray, rates: np.ndarray) -> None:
    """Keep the command no farther ahead than a servo's lag explains, so that a paused arm resumes without a jump."""
    lead = speed = 0.0
    for n in range(len(joints)):
        if math.isinf(joints[n].upper):  # an endless joint's state may wrap round
            command[n] -= 2 * math.pi * np.rint((command[n] - joints[n].angle) / (2 * math.pi))
        lead, speed = max(lead, abs(command[n] - joints[n].angle)), max(speed, abs(joints[n].speed))
    share = (_STANDING_LEAD + gains.max_servo_lag * speed) / (lead + 1e-12)
    if share < 1:
        for n in range(len(joints)):
            command[n] = joints[n].angle + share * (command[n] - joints[n].angle)
            rates[n] *= share


@compiled
def _commanded_offset(joints: np.ndarray, jacobian: np.ndarray, command: np.ndarray) -> tuple[Vector, Vector]:
    """The shift and the turn from the measured pose to the commanded one, to first order."""
    shift = turn = (0.0, 0.0, 0.0)
    for n in range(len(joints)):
        lead = command[n] - joints[n].angle
        shift = add(shift, times(lead, vector(jacobian[:, n], 0)))
        turn = add(turn, times(lead, vector(jacobian[:, n], 3)))
    return shift, turn


@compiled
def joint_speeds(jacobian: np.ndarray, linear: Vector, angular: Vector) -> np.ndarray:
    """The (N,) smallest speeds that give the tool a twist, by damped least squares. `jacobian` is (6, N)."""
    weighted, twist = jacobian.copy(), np.array(linear + times(LEVER, angular))
    weighted[3:] *= LEVER
    return weighted.T @ np.linalg.solve(weighted @ weighted.T + _SINGULAR**2 * np.eye(6), twist)


@compiled
def _integrate(
    gains: Record, joints: np.ndarray, wanted: np.ndarray, command: np.ndarray, rates: np.ndarray, dt: float
) -> None:
    """Advance by (N,) wanted speeds. Each limit scales all joints together, so the tool keeps its direction."""
    acceleration, share, pace = gains.max_joint_acceleration, 1.0, 1.0
    for n in range(len(joints)):
        room = joints[n].upper - command[n] if wanted[n] > 0 else command[n] - joints[n].lower
        stopping = math.sqrt(2 * _BRAKING_SHARE * acceleration * max(room - gains.joint_margin / 2, 0.0))
        fastest = min(gains.max_joint_speed, _SPEED_SHARE * joints[n].max_speed, stopping)
        share = min(share, fastest / (abs(wanted[n]) + 1e-12))
    for n in range(len(joints)):
        pace = min(pace, acceleration * dt / (abs(share * wanted[n] - rates[n]) + 1e-12))
    for n in range(len(joints)):
        rates[n] += pace * (share * wanted[n] - rates[n])
        lowest, highest = min(joints[n].lower, command[n]), max(joints[n].upper, command[n])
        command[n] = min(max(command[n] + dt * rates[n], lowest), highest)


@compiled
def _overloads(gains: Record, memory: Record, body: Record, state: np.ndarray, contact: Vector, dt: float) -> bool:
    """True when the `contact` force first reaches `max_force`. The tool then goes back a little, and yields no more.

    That needs no sign. A sensor that reports the opposite of the force on the tool makes an admittance dig in. `memory`
    keeps the tool's recent place.
    """
    place = vector(state, 0)
    store(memory.recent, between(vector(memory.recent, 0), place, min(dt / _RECENTLY, 1.0)))
    if memory.overloaded or length(contact) < gains.max_force:
        return False
    store(body.position, add(place, limited(minus(vector(memory.recent, 0), place), gains.max_lead)))
    body.velocity[:], body.spin[:], memory.overloaded = 0.0, 0.0, 1.0
    return True


@compiled
def step(
    all_gains: np.ndarray,
    memories: np.ndarray,
    feelings: np.ndarray,
    joints: np.ndarray,
    jacobian: np.ndarray,
    command: np.ndarray,
    rates: np.ndarray,
    bodies: np.ndarray,
    stages: np.ndarray,
    index: int,
    state: np.ndarray,
    moving: bool,
    dt: float,
) -> bool:
    """Advance the `command` and its `rates`, after a step of the law. True if the arm has just been overloaded.

    The body's wrench becomes the force that the arm really exerts, as it is for a torque-controlled one.

    Args:
        all_gains, memories, feelings, bodies: One record each. `feelings` has the force sensor's reading.
        stages, index: The plan's moves, and which of them is running.
        moving: False while the arm is only held.
    """
    gains, memory, feeling, body, tool = all_gains[0], memories[0], feelings[0], bodies[0], quaternion(state, 3)
    sensed = rotate(tool, vector(feeling.reading, 0)) if feeling.in_tool else vector(feeling.reading, 0)
    force = between(vector(memory.force, 0), sensed, min(dt / _SMOOTHING, 1.0))
    store(memory.force, force)
    store(body.wrench, times(-1.0, force) + (0.0, 0.0, 0.0))
    contact = add(force, (0.0, 0.0, body.weight))
    is_overloaded = _overloads(gains, memory, body, state, contact, dt)
    if memory.overloaded:
        body.relaxing, contact = 0.0, (0.0, 0.0, 0.0)

    _bound_lead(gains, joints, command, rates)
    shift, turn = _commanded_offset(joints, jacobian, command)
    lead = minus(minus(vector(body.position, 0), vector(state, 0)), shift)
    pull = add(times(gains.stiffness, lead), minus(contact, limited(contact, _DEADBAND)))
    speed = vector(body.velocity, 0)
    if moving:  # along a push, that speed is itself feedback of the force, and two such loops would ring
        speed = minus(speed, along(speed, vector(stages[index].push, 0)))
    linear = add(speed, times(1 / max(gains.damping, _LEAST_DAMPING), pull))
    twist = minus(turn_between(tool, quaternion(body.orientation, 0)), turn)
    angular = add(vector(body.spin, 0), times(_TURNING, twist))
    _integrate(gains, joints, joint_speeds(jacobian, linear, angular), command, rates, dt)
    return is_overloaded


class PositionServo:
    """Turns the virtual pose into joint positions. The force comes from a `detector`, which need not have a sensor.

    Attributes:
        command: (N,) positions of the `joints`, from the base to the tool.
    """

    def __init__(self, joints: JointGuard, detector: ContactDetector) -> None:
        self.command, self._rates = np.zeros((2, len(joints.names)))
        self._joints, self._memory = joints.joints, np.zeros(1, _MEMORY)
        self._own = self._memory, detector.feeling, joints.joints, joints.jacobian, self.command, self._rates
        examples = np.zeros(1, BODY), np.zeros(1, STAGE), 0, np.zeros(13), True, 0.0
        self._step = specialised(step, gains_of(ControlSettings()), *self._own, *examples)

    def reset(self, state: np.ndarray) -> None:
        """Begin at rest where the arm is. `state` is the controller's (13,)."""
        self.command[:], self._rates[:], self._memory["recent"] = self._joints["angle"], 0.0, state[:3]

    def yield_again(self) -> None:
        """Let the arm yield to forces again, after an overload has made it stiff."""
        self._memory["overloaded"] = 0.0

    def step(
        self,
        gains: np.ndarray,
        body: np.ndarray,
        stages: np.ndarray,
        index: int,
        state: np.ndarray,
        moving: bool,
        dt: float,
    ) -> bool:
        """Call the function `step` with this arm's memory. True if the arm has just been overloaded."""
        return self._step(gains, *self._own, body, stages, index, state, moving, dt)
