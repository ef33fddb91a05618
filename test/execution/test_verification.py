"""The verdict on an object that was let go at its goal, for given tracks."""

import numpy as np
import pytest
from support.gripped_tasks import skill_of

from kvil_ros.control.scene import Observation
from kvil_ros.control.settings import ControlSettings
from kvil_ros.execution.task_state import TaskState
from kvil_ros.execution.verification import check_left_at_goal
from kvil_ros.geometry.rigid import transform
from kvil_ros.planning.admission import Admitted
from kvil_ros.planning.options import observed_frame


@pytest.mark.parametrize(
    ("let_go", "then_moved", "cause"),
    [
        ((0, 0, 0), (0, 0, 0), "done"),
        ((0.014, 0, 0), (0.014, 0, 0), "done"),  # kept clear of the hole's wall, and then slid in the hole
        ((0.014, 0, 0), (0.014, 0, 0.025), "done"),  # and its track has slid along it
        ((0, 0, 0), (0.04, 0, 0), "missed"),
        ((0, 0, 0), (0, 0, 0.07), "missed"),
        ((0.04, 0, 0), (0, 0, 0), "missed"),
        ((0, 0, 0.07), (0, 0, 0), "missed"),  # on the rim
    ],
)
def test_a_stick_is_in_its_roll_if_it_was_let_go_there_and_has_stayed(let_go, then_moved, cause):
    skill = skill_of("insert")
    stage, movements = skill.goal_of("stick"), skill.demonstrations[0].movements
    points = {name: movements[name].points_at(movements[name].time[-1:])[0] for name in ("roll", "stick")}
    goal = Admitted(skill, "stick", Observation(0.0, points, {}), np.eye(4), np.eye(4), ControlSettings(), 1.0, 0)
    place = transform(observed_frame(goal, stage), stage.constraints[0].positions.mean(0))
    state = TaskState.beginning(goal)
    state.left = points["stick"] - points["stick"][stage.constraints[0].keypoint] + place + let_go
    seen = Observation(1.0, points | {"stick": state.left + then_moved}, {})
    assert check_left_at_goal(goal, state, seen, None).cause == cause
