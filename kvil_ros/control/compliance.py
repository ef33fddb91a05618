"""Compliant motion along a joint whose axis is known only roughly. Compiled, since it runs in every step.

The handle of a drawer or a door can move in one direction, which is constant in the frame of a gripper that holds it.
So the fingers are driven along an estimate of that direction, and give way across it. The estimate follows the velocity
that they are measured to have (Niemeyer and Slotine, ICRA 1997).

The arm gives way only to what exceeds a light force and torque. A grasp is loose in some directions, as along a bar,
and an arm that yielded to anything would drift there under its own friction.
"""

import numpy as np

from kvil_ros.common.compiling import Record, compiled
from kvil_ros.control.algebra import (
    Vector,
    add,
    along,
    between,
    cross,
    dot,
    inverse,
    length,
    limited,
    minus,
    quaternion,
    rotate,
    store,
    times,
    turn_between,
    turned,
    vector,
)

_LIGHT_FORCE, _LIGHT_TORQUE = 8.0, 1.5  # N across the motion and N m about the fingers, about a UR5e's friction
_YIELDING = 30.0  # 1/s. At 5000 N/m, an axis that is 5 degrees off at 0.1 m/s takes 1.5 N more
_CATCHING_UP = 4.0  # 1/s at which the travel follows the planned one
_FASTEST = 0.15  # m/s
_MEMORY = 0.03  # metres of travel over which the measured direction is averaged
_WITHIN_LEAD = 0.8  # of the longest lead, since at that limit the arm counts as blocked
_STANDING, _STRAINING, _STALL = 0.005, 0.9, 0.4  # m/s, a share of the most force, and seconds of both
_ARRIVED, _UNMOVED = 0.001, 0.005  # metres
_ASTRAY = 0.8  # the cosine between the planned and the estimated direction, under which this is not the planned joint


@compiled
def _excess(load: Vector, light: float) -> Vector:
    """A dead band: the part of a force or torque `load` that is longer than `light`."""
    return minus(load, limited(load, light))


@compiled
def _correct_direction(stage: Record, velocity: Vector, dt: float) -> None:
    """Turn the estimate towards the fingers' `velocity` in the tool's frame, by as much as they have travelled."""
    direction = vector(stage.direction, 0)
    speed = dot(velocity, direction)
    if speed > _STANDING:
        direction = between(direction, times(1 / speed, velocity), speed * dt / _MEMORY)
        store(stage.direction, times(1 / length(direction), direction))


@compiled
def _wanted_speed(gains: Record, stage: Record) -> float:
    """The m/s that keep the travel on a minimum-jerk profile."""
    share = stage.share
    planned = stage.stroke * share**3 * (10 - 15 * share + 6 * share**2)
    speed = stage.stroke * 30 * (share * (1 - share)) ** 2 * stage.pace / stage.duration
    return min(speed + _CATCHING_UP * (planned - stage.travelled), _FASTEST, gains.max_speed)


@compiled
def follow_joint(gains: Record, body: Record, stage: Record, state: np.ndarray, dt: float) -> bool:
    """Move the virtual pose one step along the joint. Returns whether the stroke is done, stalled or off course.

    The speed follows a minimum-jerk profile, and is lowered so that the pull stays below `joint_force`.

    Args:
        gains: The controller's settings.
        body: The virtual pose, which is changed.
        stage: The move, with the `stroke` in metres and the estimated `direction` in the tool's frame.
        state: (13,), the tool's position, xyzw quaternion and twist in the base frame.
        dt: Seconds since the last step.
    """
    tool = quaternion(state, 3)
    lever = rotate(tool, vector(stage.offsets[0], 0))  # from the tool's origin to the fingers
    fingers_velocity = add(vector(state, 7), cross(vector(state, 10), lever))
    _correct_direction(stage, rotate(inverse(tool), fingers_velocity), dt)
    direction = rotate(tool, vector(stage.direction, 0))
    measured = dot(fingers_velocity, direction)
    stage.travelled += measured * dt

    # What the impedance's springs exert on the handle.
    force = times(gains.stiffness, minus(vector(body.position, 0), vector(state, 0)))
    torque = times(gains.angular_stiffness, turn_between(tool, quaternion(body.orientation, 0)))
    torque, pull = minus(torque, cross(lever, force)), dot(force, direction)
    most = min(gains.joint_force, _WITHIN_LEAD * gains.stiffness * gains.max_lead)
    speed = min(_wanted_speed(gains, stage), max(measured, 0.0) + _YIELDING * (most - pull) / gains.stiffness)

    spin = times(speed, rotate(tool, vector(stage.curvature, 0)))
    velocity = minus(times(speed, direction), cross(spin, lever))
    across = minus(force, along(force, direction))
    store(body.velocity, minus(velocity, times(_YIELDING / gains.stiffness, _excess(across, _LIGHT_FORCE))))
    store(body.spin, minus(spin, times(_YIELDING / gains.angular_stiffness, _excess(torque, _LIGHT_TORQUE))))
    store(body.position, add(vector(body.position, 0), times(dt, vector(body.velocity, 0))))
    store(body.orientation, turned(quaternion(body.orientation, 0), times(dt, vector(body.spin, 0))))

    body.throttled = pull > _STRAINING * most
    stage.stalled = stage.stalled + dt if body.throttled and measured < _STANDING else 0.0
    is_astray = dot(vector(stage.direction, 0), vector(stage.planned_direction, 0)) < _ASTRAY
    return stage.stalled > _STALL or stage.travelled > stage.stroke - _ARRIVED or is_astray


def stroke_fault(record: np.ndarray, name: str) -> str:
    """What went wrong in the STAGE `record` of a stroke that is over, or "". `name` is the part's."""
    if record["direction"] @ record["planned_direction"] < _ASTRAY:
        return f"the {name} does not move as its joint should: it may have left the gripper"
    if record["travelled"] >= record["least_stroke"]:
        return ""
    if record["travelled"] < _UNMOVED:
        return f"the {name} does not move with joint_force: it is locked or stuck"
    return f"the {name} is stuck after {record['travelled'] / record['stroke']:.0%} of its way"
