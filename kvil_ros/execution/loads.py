"""After a lift: has the load come along, what does it weigh, and can this grasp hold it?"""

from dataclasses import replace

import numpy as np

from kvil_ros.execution.context import Context
from kvil_ros.execution.steps import FaultError, Remedy, Steps
from kvil_ros.execution.verification import FALLEN, tilt_between
from kvil_ros.planning.grasps import MOST_TWIST
from kvil_ros.planning.paths import LIFTING
from kvil_ros.planning.situation import ASSUMED_WEIGHT
from kvil_ros.planning.turns import is_tipped

_GRAVITY = 9.81
_SENSOR_ERROR, _WRENCH_ERROR = 0.5, 3.0  # newtons by which a weight may be off, with a force sensor and without
_MOST_SAG = np.radians(15)  # a kettle that is held well creeps by up to 10 degrees
_LEAST_TWIST = 0.1


def check_lift(context: Context, forces: list[float], tare: float) -> Steps:
    """Raise a fault unless the load may be carried. Its weight goes into the task's state.

    Args:
        forces: The vertical newtons during the lift, as `ContactDetector` gives them.
        tare: The same before the grasp, or 0 without a sensor.
    """
    controller, state, holds = context.controller, context.state, context.gripper.holds
    assert state.held is not None and controller.contact_detector is not None
    name, has_sensor = state.held.name, controller.contact_detector.has_sensor
    state.trail.is_engaged, state.trail.pressed = False, np.zeros(3)
    force = float(np.median(forces)) - tare if forces else 0.0
    weight = abs(force) if has_sensor else max(force, 0.0)  # drivers differ in the sign of what they sense
    points = yield from context.wait_for_points(name, controller.now)
    if points is None and not holds:
        raise FaultError("missed_grasp", f"neither the camera nor the fingers can tell that the {name} is held")
    # The track of a long thing may stay behind, where the fingers and the sensor agree that it hangs there.
    is_felt = holds and has_sensor and weight > _SENSOR_ERROR
    if points is not None and np.nanmean(points[:, 2] - state.held.points[:, 2]) < LIFTING / 3 and not is_felt:
        remedy = Remedy.REGRASP if holds else Remedy.RETRY
        raise FaultError("missed_grasp", f"the {name} has not come along with the gripper", remedy)
    context.note("check", f"the {name} has come along, and weighs {weight / _GRAVITY:.2f} kg")
    _check_weight(context, weight, _SENSOR_ERROR if has_sensor else _WRENCH_ERROR)
    if points is not None:
        _check_sag(context, points)


def _check_sag(context: Context, points: np.ndarray) -> None:
    """What is to be tipped may spill. So if its (P, 3) points have turned in the grip, it is taken again elsewhere."""
    state, goal = context.state, context.goal
    assert state.held is not None and goal is not None
    if is_tipped(goal.skill, goal.slave) and (sag := tilt_between(state.held.points, points)) > _MOST_SAG:
        # Planning for the weight at which this grasp would be expected to fail rules it out, and all that are worse.
        state.weight = max(state.weight, 1.1 * state.held.weight * MOST_TWIST / max(state.held.twist, _LEAST_TWIST))
        message = f"the {state.held.name} has turned in the grip by {np.degrees(sag):.0f} degrees"
        if sag > FALLEN:
            state.doubts.append(f"{message}, and may have spilled")
        raise FaultError("too_heavy", message, Remedy.REGRASP)


def _check_weight(context: Context, weight: float, error: float) -> None:
    """Raise a fault if the load exceeds `max_payload`, or is so heavy that it would turn in the grip.

    `weight` is the measured newtons, and `error` by how many that may be off.
    """
    state, limit = context.state, context.controller.settings.max_payload
    assert state.held is not None
    name, planned, kilograms = state.held.name, state.weight, weight / _GRAVITY
    twist = state.held.twist * max(weight / state.held.weight, 1.0)
    state.held = replace(state.held, weight=max(weight, state.held.weight), twist=twist)
    if weight - error > _GRAVITY * limit:
        message = f"the {name} weighs {kilograms:.1f} kg, and max_payload is {limit:g}"
        raise FaultError("too_heavy", message, Remedy.SET_DOWN)
    if weight - error > 1.5 * ASSUMED_WEIGHT and twist > MOST_TWIST:
        message, state.weight = (
            f"at {kilograms:.1f} kg the {name} would turn in the grip: raise grip_force",
            max(weight, planned),
        )
        raise FaultError("too_heavy", message, Remedy.REGRASP)
