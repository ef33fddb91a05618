"""After a lift: has the load come along, what does it weigh, and can this grasp hold it?"""

from dataclasses import replace

import numpy as np

from kvil_ros.execution.context import Context
from kvil_ros.execution.steps import FaultError, Remedy, Steps, wait_for
from kvil_ros.planning.paths import LIFTING
from kvil_ros.planning.situation import ASSUMED_WEIGHT

GRAVITY = 9.81
_SCALES_ERROR = 1.0, 4.0  # newtons by which a weight may be off: with a force sensor, and without
_MOST_TWIST = 1.0  # as in `Grasp`


def check_lift(context: Context, forces: list[float], tare: float) -> Steps:
    """Raise a fault unless the load may be carried. Its weight goes into the task's state.

    Args:
        forces: The vertical newtons during the lift, as `ContactDetector` gives them.
        tare: The same before the grasp, or 0 without a sensor.
    """
    controller, state, since = context.controller, context.state, context.controller.now
    settings, held, detector = controller.settings, state.held, controller.contact_detector
    assert held is not None and detector is not None
    state.trail.is_engaged, state.trail.pressed = False, np.zeros(3)
    yield from wait_for(
        controller, lambda: context.points_of(held.name, since) is not None, settings.perception_timeout
    )
    if (points := context.points_of(held.name, since)) is not None:
        if np.nanmean(points[:, 2] - held.points[:, 2]) < LIFTING / 3 and not _is_felt(context, forces, tare):
            remedy = Remedy.SET_DOWN if context.gripper.holds else Remedy.RETRY
            raise FaultError("missed_grasp", f"the {held.name} has not come along with the gripper", remedy)
    elif not context.gripper.holds:
        message = f"neither the camera nor the fingers can tell that the {held.name} is held"
        raise FaultError("missed_grasp", message)
    if not forces:
        return
    error = _SCALES_ERROR[not detector.has_sensor]
    weight = abs(float(np.median(forces)) - tare) if detector.has_sensor else max(float(np.median(forces)), 0.0)
    least, planned = max(weight - error, ASSUMED_WEIGHT), state.weight
    state.held = held = replace(held, weight=weight, twist=held.twist * max(least / planned, 1.0))
    state.weight = max(least, planned)
    context.note(
        "check", f"the {held.name} has come along, and weighs {weight / GRAVITY:.2f} kg (twist {held.twist:.2f})"
    )
    if least > GRAVITY * settings.max_payload:
        message = f"the {held.name} weighs {weight / GRAVITY:.1f} kg, and max_payload is {settings.max_payload:g}"
        raise FaultError("too_heavy", message, Remedy.SET_DOWN)
    if held.twist > _MOST_TWIST and least > ASSUMED_WEIGHT:
        message = f"at {weight / GRAVITY:.1f} kg, the {held.name} would turn in the grip"
        raise FaultError("too_heavy", message, Remedy.REGRASP if least > planned + error else Remedy.SET_DOWN)


def _is_felt(context: Context, forces: list[float], tare: float) -> bool:
    """Whether the fingers and the force sensor agree that something hangs there. A long thing's track may stay behind."""
    detector = context.controller.contact_detector
    has_sensor = detector is not None and detector.has_sensor
    return bool(
        context.gripper.holds and has_sensor and forces and abs(np.median(forces) - tare) > _SCALES_ERROR[0] / 2
    )
