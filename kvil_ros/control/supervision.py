"""Signs that feedback does not hold the arm, whether it moves or is held. Compiled, since it runs in every step.

With a wrong frame or sign, or gains that are too high for the delay, the wrench itself drives the arm away. A person
who overpowers the arm looks the same. In all those cases pushing on makes nothing better.

`body` is the record of the virtual pose, the last wrench and this module's memory. Each test runs twice: `half` is 0
for translation and force, and 1 for rotation and torque. `actual` is the arm's measured velocity in that half.
"""

import math

import numpy as np

from kvil_ros.common.compiling import Record, compiled
from kvil_ros.control.algebra import Vector, between, dot, length, minus, quaternion, store, times, turn_between, vector
from kvil_ros.control.records import TAUT

SOUND, ESCAPING, DRIFTING, SHAKING, OUTSIDE = range(5)
FAULTS = {
    ESCAPING: ("runaway", "the arm speeds up against the wrench: it is pushed, or its driver takes other axes"),
    DRIFTING: ("drift", "the arm gives way against the full wrench: it is pushed, or its load is too heavy"),
    SHAKING: ("unstable", "the arm shakes: lower damping and stiffness, or shorten the driver's delay"),
    OUTSIDE: ("workspace", "the held arm has left the workspace"),
}
# Pairs are for shifts and for turns.
_STRAY_SPEEDS = (0.05, 0.25)  # m/s and rad/s that nobody asked for
_SPEEDING_UP = 0.3  # of those, by which they must grow in spite of the wrench; after a bump they shrink
_STRAINING = 0.6  # of the most that the impedance can give
_AGAINST = 0.3  # the cosine beyond which a motion is against the wrench, and does not slide along an obstacle
_RETREATS = (0.01, 0.05)  # metres and radians that the arm may give way beyond the lead
_SMOOTHING, _SHAKE_MEMORY = 0.01, 0.3  # seconds: to drop the sensors' noise, and of the wrench's swings
_SWINGS = 4.0  # times the limit that the wrench may travel in that time; a collision and a rebound make 3
_LEEWAY = 0.015  # metres by which a held arm may get farther out of the workspace
_SLACK = 0.5  # of the longest lead: below it, the arm has caught up


@compiled
def _stray(actual: Vector, wanted: Vector) -> Vector:
    """The part of a velocity that is neither what was wanted nor less of it."""
    share = min(max(dot(actual, wanted) / (dot(wanted, wanted) + 1e-12), 0.0), 1.0)
    return minus(actual, times(share, wanted))


@compiled
def _escapes(body: Record, half: int, actual: Vector, wanted: Vector, most: float) -> bool:
    """Whether the arm speeds up against a wrench that is near its limit.

    Args:
        wanted: The virtual pose's velocity.
        most: The largest force or torque that the impedance can give.
    """
    effort = minus(vector(body.wrench, 3 * half), (0.0, 0.0, 0.0 if half else body.weight))
    stray = _stray(actual, wanted)
    against = dot(effort, actual) < -_AGAINST * length(effort) * length(actual)
    if length(effort) < _STRAINING * most or not against:
        body.least_stray[half] = math.inf
        return False
    body.least_stray[half] = min(body.least_stray[half], length(stray))
    return length(stray) > max(_STRAY_SPEEDS[half], body.least_stray[half] + _SPEEDING_UP * _STRAY_SPEEDS[half])


@compiled
def _drifts(body: Record, half: int, actual: Vector, lead: Vector, longest: float, dt: float) -> bool:
    """Whether the arm has given way too far while the spring to the virtual pose was fully stretched.

    Args:
        lead: From the arm to the virtual pose, in metres or as a rotation vector.
        longest: The limit on that.
        dt: Seconds since the last step.
    """
    if length(lead) < _SLACK * longest:
        body.retreats[half] = 0.0
    elif length(lead) > TAUT * longest:
        body.retreats[half] = max(body.retreats[half] - dot(actual, lead) / length(lead) * dt, 0.0)
    return body.retreats[half] > _RETREATS[half]


@compiled
def _shakes(body: Record, half: int, limit: float, dt: float) -> bool:
    """Whether the wrench oscillates: its recent changes add up to several times its `limit`."""
    before = vector(body.smooth_wrench, 3 * half)
    after = between(before, vector(body.wrench, 3 * half), min(dt / _SMOOTHING, 1.0))
    store(body.smooth_wrench[3 * half :], after)
    body.swings[half] += length(minus(after, before)) / limit - body.swings[half] * dt / _SHAKE_MEMORY
    return body.swings[half] > _SWINGS


@compiled
def _leaves(gains: Record, body: Record, state: np.ndarray) -> bool:
    """Whether the tool, at `state[:3]`, is farther outside the workspace than it has been, by more than a tolerance."""
    outside = 0.0
    for axis in range(3):
        outside = max(outside, gains.workspace_min[axis] - state[axis], state[axis] - gains.workspace_max[axis])
    body.least_outside = min(body.least_outside, outside)
    return outside > body.least_outside + _LEEWAY


@compiled
def supervise(all_gains: np.ndarray, bodies: np.ndarray, state: np.ndarray, dt: float, held: bool) -> int:
    """Run all tests after a control step. Returns SOUND or a key of FAULTS.

    Args:
        all_gains, bodies: One record each: the settings, and the virtual pose.
        state: (13,), the tool's position, xyzw quaternion and twist in the base frame.
        dt: Seconds since the last step.
        held: Whether the arm is being held still. Only then is it tested against the workspace here.
    """
    gains, body = all_gains[0], bodies[0]
    speed, spin = vector(state, 7), vector(state, 10)
    force = min(gains.max_force, gains.stiffness * gains.max_lead)
    torque = min(gains.max_torque, gains.angular_stiffness * gains.max_angular_lead)
    lead = minus(vector(body.position, 0), vector(state, 0))
    twist = turn_between(quaternion(state, 3), quaternion(body.orientation, 0))
    if _shakes(body, 0, gains.max_force, dt) or _shakes(body, 1, gains.max_torque, dt):
        return SHAKING
    if _escapes(body, 0, speed, vector(body.velocity, 0), force) or _escapes(
        body, 1, spin, vector(body.spin, 0), torque
    ):
        return ESCAPING
    if _drifts(body, 0, speed, lead, gains.max_lead, dt) or _drifts(body, 1, spin, twist, gains.max_angular_lead, dt):
        return DRIFTING
    if not held:
        body.least_outside = math.inf
    return OUTSIDE if held and _leaves(gains, body, state) else SOUND
