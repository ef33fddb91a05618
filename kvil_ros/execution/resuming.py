"""Planning again for an arm with no gripper to drive. It does that only to resume a task that was stopped."""

from collections.abc import Generator
from dataclasses import replace
from functools import partial

from kvil_ros.execution.context import Context
from kvil_ros.execution.steps import FaultError
from kvil_ros.planning.admission import objects_of
from kvil_ros.planning.in_gripper import plan_in_gripper
from kvil_ros.planning.retracing import retracing, way_back
from kvil_ros.planning.segments import Replan, Rest, TaskPlan, Verify


def replan_in_gripper(context: Context, segment: Replan) -> Generator[None, None, TaskPlan]:
    """The way back to where the task began, or the rest of the task from there."""
    state, since, tool = context.state, context.controller.now, context.controller.tool
    if segment.rest is Rest.RETURN:
        motions = yield from context.work(partial(retracing, way_back(state.trail.trail(), tool), context.builder))
        return TaskPlan(list(motions), tool)
    if context.goal is None or context.is_finished:
        return TaskPlan([Verify()], tool)
    goal = context.goal.remaining(state.reached, state.laps)
    for name in objects_of(goal.skill, goal.slave):
        if (points := (yield from context.wait_for_points(name, since))) is None:
            raise FaultError("lost_perception", f"perception is unsure of the {name}")
        state.points[name] = points
    goal = replace(goal, seen=replace(goal.seen, points=dict(state.points)), tool=tool, tool_when_seen=tool)
    return (yield from context.work(partial(plan_in_gripper, goal)))
