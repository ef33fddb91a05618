"""The verdict on an object that was let go at its goal, for given tracks and depth images."""

import numpy as np
import pytest
from support.gripped_tasks import skill_of

from kvil_ros.control.scene import Observation
from kvil_ros.control.settings import ControlSettings
from kvil_ros.documents.surroundings import DepthView
from kvil_ros.execution.task_state import TaskState
from kvil_ros.execution.verification import check_left_at_goal, leaning_in_depth, place_in_depth
from kvil_ros.geometry.camera import Camera
from kvil_ros.geometry.rigid import invert, pose_from, rotation_from, transform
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
    assert verdict_on_a_stick(let_go, then_moved) == cause


@pytest.mark.parametrize(("let_go", "cause"), [((0.035, 0, 0), "done"), ((-0.035, 0, 0), "missed")])
def test_a_goal_that_the_plan_has_shifted_off_a_wall_counts(let_go, cause):
    assert verdict_on_a_stick(let_go, avoided=(0.02, 0, 0)) == cause and verdict_on_a_stick(let_go) == "missed"


def verdict_on_a_stick(let_go, then_moved=(0, 0, 0), avoided=(0, 0, 0)):
    skill = skill_of("insert")
    stage, movements = skill.goal_of("stick"), skill.demonstrations[0].movements
    points = {name: movements[name].points_at(movements[name].time[-1:])[0] for name in ("roll", "stick")}
    goal = Admitted(skill, "stick", Observation(0.0, points, {}), np.eye(4), np.eye(4), ControlSettings(), 1.0, 0)
    place = transform(observed_frame(goal, stage), stage.constraints[0].positions.mean(0))
    state = TaskState.beginning(goal)
    state.left = points["stick"] - points["stick"][stage.constraints[0].keypoint] + place + let_go
    state.avoided = np.array(avoided)
    seen = Observation(1.0, points | {"stick": state.left + then_moved}, {})
    return check_left_at_goal(goal, state, seen, None).cause


def cylinder(radius, height, count=40_000):
    angles, heights = np.random.default_rng(0).uniform(0, (2 * np.pi, height), (count, 2)).T
    return np.c_[radius * np.cos(angles), radius * np.sin(angles), heights]


def depth_of(*surfaces):
    """From 1 m along -y, in front of a wall."""
    camera, pose = Camera(160, 120, 150, 150, 80, 60), pose_from(rotation_from([-np.pi / 2, 0, 0]), (0, -1, 0.2))
    points, depth = transform(invert(pose), np.vstack(surfaces)), np.full((120, 160), 2.0)
    np.minimum.at(depth, camera.pixels_of(points)[:2], points[:, 2])
    return DepthView(depth, camera, pose)


ROLL, STICK = cylinder(0.06, 0.13), cylinder(0.007, 0.38)


@pytest.mark.parametrize("lean", [(0, 0.07, 0), (0.1, -0.2, 0), (-0.22, 0.03, 0)])
def test_depth_shows_a_stick_that_has_leaned_in_its_roll(lean):
    leaning = STICK @ rotation_from(lean).T
    found = leaning_in_depth(depth_of(ROLL, leaning), STICK[:300])
    np.testing.assert_allclose(found, leaning[:300], atol=0.015)


@pytest.mark.parametrize(
    ("left", "shown"),
    [
        (STICK, [ROLL]),
        (STICK, [ROLL, cylinder(0.04, 0.5) + (0.05, -0.3, 0)]),  # an arm hides where it might lean
        (STICK, [ROLL, STICK @ rotation_from([0, 1.5, 0]).T]),
        (cylinder(0.04, 0.09), [cylinder(0.04, 0.09) + (0.04, 0, 0)]),
        (cylinder(0.03, 0.3), [cylinder(0.03, 0.3) + (0.04, 0, 0)]),
    ],
    ids=["gone", "gone behind an arm", "fallen", "a cup dragged aside", "a bottle dragged aside"],
)
def test_no_lean_explains_an_object_that_has_left_its_place(left, shown):
    assert leaning_in_depth(depth_of(*shown), left[:300]) is None


def test_a_track_is_overruled_only_if_depth_fits_the_old_place_better():
    left, raised = STICK[:300], STICK[:300] + (0, 0, 0.1)
    np.testing.assert_allclose(place_in_depth(depth_of(ROLL, STICK), left, raised), left)
    assert place_in_depth(depth_of(ROLL, STICK + (0, 0, 0.1)), left, raised) is None  # it hangs on a finger
    cup, nearer = cylinder(0.04, 0.09), (0, -0.04, 0)  # dragged, it hides its old place
    assert place_in_depth(depth_of(cup + nearer), cup[:300], cup[:300] + nearer + (0.012, 0, 0)) is None
