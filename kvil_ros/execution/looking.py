"""The conditions that need the camera: a look before what cannot be undone, and a look at the result."""

from collections.abc import Callable, Generator
from functools import partial

import numpy as np

from kvil_ros.control.scene import Observation
from kvil_ros.documents.tracks import HAND
from kvil_ros.execution import verification
from kvil_ros.execution.context import Context
from kvil_ros.execution.monitors import TargetMonitor
from kvil_ros.execution.steps import FaultError, Remedy, Steps, wait_for
from kvil_ros.execution.verification import Verdict
from kvil_ros.geometry.rigid import invert, transform
from kvil_ros.planning.joints import joint_of
from kvil_ros.planning.turns import turned_target

_A_GLANCE = 0.7  # seconds in which a target that is in view is seen to be in place, or not


def require_in_place(context: Context, name: str) -> Steps:
    """Raise a fault if a new image shows the object moved, or its place empty. The arm itself may hide it."""
    controller, settings, since = context.controller, context.controller.settings, context.controller.now
    if context.target is None or context.target.name != name:
        context.target = TargetMonitor(name, context.state.points[name], since, settings)
    target, has_looked = context.target, partial(context.senses.surveyed_since, since)
    if not (yield from wait_for(controller, has_looked, settings.perception_timeout + settings.patience)):
        raise FaultError("lost_perception", "no surroundings from perception", Remedy.BACK_OFF)
    yield from wait_for(controller, lambda: target.confirmed_at > since or target.has_moved, _A_GLANCE)
    if target.has_moved or target.is_in_doubt:
        raise FaultError("no_way", f"the {name} has been moved", Remedy.RETRY)
    if target.is_gone:
        raise FaultError("lost_perception", f"the {name} is gone", Remedy.RETRY)
    context.note("check", f"the {name} is {'in place' if target.confirmed_at > since else 'hidden, and not gone'}")


def _final_check(context: Context, found: dict[str, np.ndarray], since: float) -> Callable[[], Verdict]:
    """The test from `verification` that suits how the task ends, ready to be called on the worker thread.

    Args:
        found: By name, the (P, 3) points of the objects that an image from after the time `since` shows.
    """
    goal, state, held = context.goal, context.state, context.state.held
    assert goal is not None
    seen = context.senses.surveyed_since(since)
    view, to_seen = seen.view if seen else None, invert(state.scene.correction) if state.scene else np.eye(4)
    if joint_of(goal) is not None:
        return partial(verification.check_joint, goal, found)
    if held is not None and held.pulled_to is not None:
        part = transform(to_seen @ context.controller.tool, held.in_tool)
        return partial(verification.check_pinched, held.name, part, view)
    if state.left is not None:
        return partial(verification.check_left_at_goal, goal, state, Observation(since, found, {}), view)
    if context.shows_result(goal.goal_count):
        record, stage = context.controller.records[-1], goal.skill.goal_of(goal.slave)
        keypoint, is_borne = record["keypoints"][0], bool(record["bears"])
        if is_borne and held is not None:  # another point may lead while it is lowered
            keypoint = transform(context.controller.tool, held.in_tool[stage.constraints[0].keypoint])
        if (master := found.get(stage.master)) is not None:
            master = turned_target(goal.skill, goal.slave, stage.master, master, state.turn)
        return partial(verification.check_held_at_goal, goal, transform(to_seen, keypoint), master, is_borne)
    return partial(verification.check_put_back, goal, state, found.get(goal.slave), view)


def look_at_result(context: Context, patience: float) -> Generator[None, None, Verdict]:
    """Wait up to `patience` seconds for the images that a verdict needs, and give it."""
    controller, state, goal, since = context.controller, context.state, context.goal, context.controller.now
    assert goal is not None
    state.note_act(None, since, controller.settings)
    stays = context.shows_result(goal.goal_count)
    names = [goal.skill.goal_of(goal.slave).master] if stays else []
    names += [] if goal.slave == HAND or context.carries else [goal.slave]

    def has_looked() -> bool:
        has_depth = context.links is None or context.senses.surveyed_since(since) is not None
        return has_depth and not any(act.is_open for act in state.acts)

    def found() -> dict[str, np.ndarray]:
        observed = {name: context.points_of(name, since, is_sure=name == goal.slave) for name in names}
        return {name: points for name, points in observed.items() if points is not None}

    yield from wait_for(controller, has_looked, patience)
    yield from wait_for(controller, lambda: len(found()) == len(names), patience if stays else _A_GLANCE)
    verdict = yield from context.work(_final_check(context, found(), since))
    doubt = yield from context.work(partial(verification.check_acts, goal, state))
    return doubt if doubt is not None and verdict.cause == "done" else verdict


def look_at_set_down(context: Context, name: str, places: list[np.ndarray]) -> Generator[None, None, Verdict]:
    """Wait for a new image, and give the verdict of a recovery that has let go of the object `name`.

    `places` has the (P, 3) points at which it may now be: as it was let go, and upright as it once stood.
    """
    controller, senses, since = context.controller, context.senses, context.controller.now
    settings = controller.settings
    yield from wait_for(controller, partial(senses.surveyed_since, since), settings.patience)
    seen, observation = senses.surveyed_since(since), senses.observation
    points = senses.points_of(name, observation.model_id, since, settings.min_confidence) if observation else None
    view = seen.view if seen else None
    return (
        yield from context.work(partial(verification.check_set_down, name, places, points, view, settings.max_residual))
    )
