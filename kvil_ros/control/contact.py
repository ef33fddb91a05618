"""Collision detection, and guarded moves that touch on purpose. Compiled, since it runs in every step.

Forces are felt in two ways: by a force sensor, if there is one, and by a momentum observer on the joints. The observer
also feels what meets the elbow, but with the joints' friction mixed in. These arguments recur:

    gains: The controller's settings, as a record with the fields of `ControlSettings`.
    body: The virtual pose, which the arm follows as if on a spring, with its twist and the last wrench.
    stage: One move of the plan: its keypoints, their paths and constraints, and the `share` of its time that is over.
    state: (13,), the tool's measured position, xyzw quaternion, linear and angular velocity, in the base frame.
    dt: Seconds since the last step.
    feeling: This module's own memory: the filtered forces, and the progress of a push.
    joints: (N,) records of the joints' angles, speeds and momenta, and of the observer's filters.
    jacobian: (6, N), from the joints' speeds to the tool's twist in the base's axes.
    guarding: False only lets the filters settle, so that whatever acts now counts as the usual force.
"""

import math

import numpy as np

from kvil_ros.common.compiling import Record, compiled, specialised
from kvil_ros.control.algebra import add, along, between, dot, length, minus, quaternion, rotate, store, times, vector
from kvil_ros.control.joints import JointGuard
from kvil_ros.control.records import BODY, FEELING, STAGE, gains_of
from kvil_ros.control.settings import ControlSettings

CLEAR, HIT, NOTHING_THERE = range(3)
_FAULTS = {
    HIT: ("contact", "the arm has touched something that it should not"),
    NOTHING_THERE: ("no_contact", "there was nothing to touch where the camera showed it"),
}
_SENSOR, _WRENCH = range(2)
_SMOOTHING = (0.01, 0.03)  # seconds, for each
_MEMORY = 1.0  # seconds in which a force becomes the usual one: a sensor drifts, and a load turns with the tool
_CREEPING, _TURNING, _SLOW = 0.003, 0.02, 0.2  # rad/s: where friction builds up, and between which it is learned
_FRICTION_MEMORY = 3.0  # seconds of such turning
_TARING = 0.003  # metres of a push, after which the wrench holds the friction in its direction
_YIELDING, _MAX_YIELD = 12.0, 0.004  # 1/s on a hard surface, and at most m/s for a newton
_BACKING = 4.0  # times `touch_speed`, at which a rising surface may be given way to
_REACHED, _STEADY = 0.85, 0.05  # of the set force, for these seconds
_LIGHTLY = 0.5  # of `touch_force`: to put down, beyond the weight; and to slide, since drag twists a load in the grip
_BEGUN = 1e-9  # a share of a stage's time at which it has been entered


@compiled
def _sensor_notices(gains: Record, feeling: Record, stage: Record, guarding: bool, dt: float) -> bool:
    """Detect a collision with the force sensor: True if the high-pass filtered force exceeds `contact_force`.

    A change along `stage.strained` is expected, as when a load is lifted, and does not count.
    """
    change = minus(vector(feeling.felt[_SENSOR], 0), vector(feeling.usual, 0))
    expected = along(change, vector(stage.strained, 0)) if guarding else change
    surprise = minus(change, expected)
    store(feeling.usual, add(vector(feeling.usual, 0), add(expected, times(dt / _MEMORY, surprise))))
    return length(surprise) > gains.contact_force


@compiled
def _joints_notice(
    gains: Record, body: Record, stage: Record, joints: np.ndarray, jacobian: np.ndarray, guarding: bool, dt: float
) -> bool:
    """Detect a collision with a momentum observer.

    Each joint's residual is the commanded torque J^T w less the change of its momentum, high-pass filtered. The part
    that a force along `stage.strained` explains is taken out. True if a residual exceeds `joint_friction` plus the
    torque of `contact_force` at the tool.
    """
    share, strained = min(dt / _SMOOTHING[_WRENCH], 1.0) if guarding else 1.0, vector(stage.strained, 0)
    overlap, size, hit = 0.0, 1e-12, False
    for n in range(len(joints)):
        joint, torque = joints[n], 0.0
        for i in range(6):
            torque += jacobian[i, n] * body.wrench[i]
        inertial = guarding * (joint.momentum - joint.smooth_momentum) / _SMOOTHING[_WRENCH]
        joint.smooth_momentum += share * (joint.momentum - joint.smooth_momentum)
        joint.smooth_torque += share * (torque - joint.smooth_torque)
        joint.surprise = joint.smooth_torque - inertial - joint.usual
        meant = dot(vector(jacobian[:, n], 0), strained)
        overlap, size = overlap + meant * joint.surprise, size + meant**2
    for n in range(len(joints)):
        joint, lever = joints[n], vector(jacobian[:, n], 0)
        expected = dot(lever, strained) * overlap / size if guarding else joint.surprise
        joint.surprise -= expected
        joint.usual += expected + dt / _MEMORY * joint.surprise
        hit |= abs(joint.surprise) > gains.joint_friction + gains.contact_force * length(lever)
    return hit


@compiled
def _learn_friction(joints: np.ndarray, dt: float) -> None:
    """Estimate each joint's Coulomb friction, as the mean residual torque while it turns slowly and freely."""
    for n in range(len(joints)):
        joint = joints[n]
        if _TURNING < abs(joint.speed) < _SLOW:
            joint.timed = min(joint.timed + dt, _FRICTION_MEMORY)
            torque = math.copysign(1.0, joint.speed) * (joint.surprise + joint.usual)
            joint.friction += dt / (joint.timed + 1e-9) * (torque - joint.friction)


@compiled
def _friction_along(push: np.ndarray, joints: np.ndarray, jacobian: np.ndarray) -> float:
    """The newtons that the joints' Coulomb friction takes from the wrench along a (3,) unit direction `push`."""
    twist = np.zeros(6)
    twist[:3] = push
    rates, force = jacobian.T @ np.linalg.solve(jacobian @ jacobian.T + 1e-5 * np.eye(6), twist), 0.0
    for n in range(len(joints)):
        force += rates[n] * max(joints[n].friction, 0.0) * math.tanh(joints[n].speed / _CREEPING)
    return force


@compiled
def _push(gains: Record, feeling: Record, stage: Record, state: np.ndarray, override: float, dt: float) -> int:
    """Force control of a guarded move: set `stage.push_speed` in proportion to the force that is still missing.

    The stage's clock stands still until the force is reached. `override` is the share of `touch_speed` that is allowed.

    Returns:
        CLEAR, HIT if the arm presses far harder than it should, or NOTHING_THERE if it has gone `push_reach` metres.
    """
    push = vector(stage.push, 0)
    sensed, commanded = -dot(vector(feeling.felt[_SENSOR], 0), push), -dot(vector(feeling.felt[_WRENCH], 0), push)
    commanded -= feeling.friction
    if stage.share == 0:
        feeling.began, feeling.tared, feeling.reached = dot(vector(state, 0), push), 0.0, 0.0
        feeling.tares[_SENSOR], feeling.tares[_WRENCH] = sensed, commanded
    travelled = dot(vector(state, 0), push) - feeling.began
    if travelled > _TARING and not feeling.tared:
        feeling.tares[_WRENCH], feeling.tared = commanded, 1.0
    weight = max(-feeling.tares[_WRENCH], 0.0) if stage.bears else 0.0
    wanted = weight + gains.touch_force * (_LIGHTLY if stage.bears or stage.slides else 1.0)
    effort = commanded - feeling.tares[_WRENCH]
    # Drivers differ in the sign of what they sense.
    pressing = abs(sensed - feeling.tares[_SENSOR]) if feeling.has_sensor else effort * feeling.tared
    speed = min(_YIELDING / gains.stiffness, _MAX_YIELD) * (wanted - pressing)
    stage.push_speed = min(max(speed, -_BACKING * gains.touch_speed), override * gains.touch_speed)
    if feeling.reached < _STEADY:
        feeling.reached = feeling.reached + dt if pressing > _REACHED * wanted else 0.0
        stage.share = min(stage.share, _BEGUN)
    if effort > wanted + 2 * gains.contact_force:
        return HIT
    return NOTHING_THERE if travelled > stage.push_reach else CLEAR


@compiled
def feel(
    all_gains: np.ndarray,
    feelings: np.ndarray,
    joints: np.ndarray,
    jacobian: np.ndarray,
    bodies: np.ndarray,
    stages: np.ndarray,
    index: int,
    state: np.ndarray,
    guarding: bool,
    dt: float,
) -> int:
    """Run both detectors and any guarded move of `stages[index]`, before a step of the control law.

    `all_gains`, `feelings` and `bodies` each hold one record. Returns CLEAR, HIT or NOTHING_THERE.
    """
    gains, feeling, body, stage = all_gains[0], feelings[0], bodies[0], stages[index]
    guarding = guarding and stage.stroke == 0  # along a joint, the force is limited and the arm gives way instead
    sensed = rotate(quaternion(state, 3), vector(feeling.reading, 0)) if feeling.in_tool else vector(feeling.reading, 0)
    for sense, now in ((_SENSOR, sensed), (_WRENCH, times(-1.0, vector(body.wrench, 0)))):
        share = min(dt / _SMOOTHING[sense], 1.0) if guarding else 1.0
        store(feeling.felt[sense], between(vector(feeling.felt[sense], 0), now, share))
    hit = _joints_notice(gains, body, stage, joints, jacobian, guarding, dt)
    if _sensor_notices(gains, feeling, stage, guarding, dt) or hit:
        return HIT
    if guarding and stage.unloaded:
        _learn_friction(joints, dt)
    if not guarding or stage.push_reach == 0:
        return CLEAR
    share = min(dt / _SMOOTHING[_WRENCH], 1.0) if stage.share > 0 else 1.0
    feeling.friction += share * (_friction_along(stage.push, joints, jacobian) - feeling.friction)
    return _push(gains, feeling, stage, state, body.override, dt)


class ContactDetector:
    """Detects contact by a force sensor and a momentum observer. `sensed_at` is the stamp of the sensor's newest force.

    The `Kinematics` of the `joints` must keep their momenta.
    """

    def __init__(self, joints: JointGuard, has_sensor: bool) -> None:
        self.feeling, self.sensed_at, self._offset = np.zeros(1, FEELING), -math.inf, [0.0] * 3
        self.has_sensor, self._reading = has_sensor, self.feeling["reading"][0]
        self._own = self.feeling, joints.joints, joints.jacobian
        examples = np.zeros(1, BODY), np.zeros(1, STAGE), 0, np.zeros(13), True, 0.0
        self._feel = specialised(feel, gains_of(ControlSettings()), *self._own, *examples)
        self.vertical_force()  # compiles now

    @property
    def has_sensor(self) -> bool:
        """Whether forces come from a sensor too."""
        return bool(self.feeling["has_sensor"][0])

    @has_sensor.setter
    def has_sensor(self, value: bool) -> None:
        self.feeling["has_sensor"] = value

    def tare(self) -> None:
        """Take the sensor's present reading for zero."""
        self._offset, self._reading[:] = (self._reading + self._offset).tolist(), 0.0

    @property
    def is_pressing(self) -> bool:
        """Whether the last push has reached its force."""
        return bool(self.feeling["reached"][0] >= _STEADY)

    def vertical_force(self) -> float:
        """Newtons along the base's z: the sensor's, with its offset and sign. Without one, the wrench's less friction.

        The joints' friction is known only while they turn, so without a sensor this holds only for an arm that moves.
        """
        feeling, joints, jacobian = self._own
        friction = _friction_along(np.array([0, 0, 1.0]), joints, jacobian)
        return float(feeling["felt"][0, _SENSOR, 2] if self.has_sensor else -feeling["felt"][0, _WRENCH, 2] - friction)

    def sense(self, time: float, force: list[float], in_tool: bool) -> None:
        """Take the sensor's three newtons, in the tool's axes or else in the base's. It need not be zeroed."""
        if math.isfinite(sum(force)):
            self._reading[:] = [newtons - offset for newtons, offset in zip(force, self._offset)]
            self.sensed_at, self.feeling["in_tool"] = time, in_tool

    def fault(
        self,
        gains: np.ndarray,
        body: np.ndarray,
        stages: np.ndarray,
        index: int,
        state: np.ndarray,
        guarding: bool,
        dt: float,
    ) -> tuple[str, str] | None:
        """Call `feel` for the move `stages[index]`, with this arm's memory. The module explains the other arguments.

        Returns the cause and the message if the motion must stop.
        """
        return _FAULTS.get(self._feel(gains, *self._own, body, stages, index, state, guarding, dt))
