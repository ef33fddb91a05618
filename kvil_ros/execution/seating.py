"""Peg-in-hole search by touch, for a load that is set down on the rim of the holder that it came from."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from kvil_ros.execution.context import Context
from kvil_ros.execution.steps import FaultError, Steps
from kvil_ros.planning.paths import CAREFUL, TOUCH, UP, PathSegment, shifted, straight
from kvil_ros.planning.segments import Motion, MoveRole

_RADIUS = 0.002  # metres of a ring of tries: a holder with less play than that can be missed between two
_BEARINGS = np.radians([0, 120, 240, 60, 180, 300])
_CLEARANCE = 0.005  # metres by which the load is raised between two tries


def seat(context: Context, lowering: Motion, move: Callable[[Motion], Steps]) -> Steps:
    """Lower the load at other places until it goes all the way down. Raises a fault if it never does.

    The first try is where the camera shows that the load belongs, and the others lie on a ring round that.

    Args:
        lowering: The motion that has just lowered it. Its `seat` says how low it has to go.
        move: Runs a motion.
    """
    controller, push, place = context.controller, lowering.paths[-1], lowering.seat
    assert place is not None
    touched, ring = controller.tool, _RADIUS * np.c_[np.cos(_BEARINGS), np.sin(_BEARINGS), 0 * _BEARINGS]
    for offset in np.vstack([np.zeros(3), ring]) - place.offset:
        if controller.tool[2, 3] < place.height:
            return
        above = shifted(touched, offset + _CLEARANCE * UP)
        paths = [
            PathSegment(TOUCH, straight(controller.tool, _CLEARANCE * UP), speed=CAREFUL, relative=True, strained=UP),
            PathSegment(TOUCH, straight(shifted(above, -offset), offset), speed=CAREFUL, strained=UP),
            replace(push, poses=above[None].repeat(len(push.poses), 0)),
        ]
        yield from move(Motion(plan=context.builder.plan(paths), roles=[MoveRole(TOUCH)] * len(paths)))
    if controller.tool[2, 3] >= place.height:
        assert context.state.held is not None
        raise FaultError("no_way", f"the {context.state.held.name} rests on something above the place where it stood")
