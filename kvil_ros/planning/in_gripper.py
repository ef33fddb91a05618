"""The plan for an arm with no gripper to drive and no map of its cell: follow the skill, and verify."""

from kvil_ros.planning.admission import Admitted, dry_run
from kvil_ros.planning.paths import CARRY
from kvil_ros.planning.segments import Monitor, Motion, MoveRole, TaskPlan, Verify
from kvil_ros.skill.model import BACK, GOAL


def plan_in_gripper(goal: Admitted) -> TaskPlan:
    """From where the arm is. Raises a `KvilError` with the dry run's first objection."""
    plan, roles = dry_run(goal), []
    last_goal = max(number for number, stage in enumerate(plan.stages) if stage.role == GOAL)
    for number, (stage, after) in enumerate(zip(plan.stages, [*plan.stages[1:], None])):
        stays = after is not None and after.shown is stage.shown
        has_target = number <= last_goal or plan.stages[-1].role != BACK
        roles.append(MoveRole(CARRY, stage.master if has_target else "", True, stage.role == GOAL and not stays))
    motion = Motion(plan=plan, roles=roles, monitors=Monitor.TARGET | Monitor.LOAD, is_last=True)
    return TaskPlan([motion, Verify()], goal.tool)
