"""What the robot hides from the camera, and plans that keep their target in view."""

from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest
from support.gripped_tasks import skill_of
from support.gripping import WholeRig

from kvil_ros.control.settings import ControlSettings
from kvil_ros.documents.surroundings import NO_TABLE, Surroundings
from kvil_ros.geometry.rigid import pose_from, transform, unit
from kvil_ros.planning.collision.cell import Cell
from kvil_ros.planning.collision.links import Links
from kvil_ros.planning.collision.visibility import hides
from kvil_ros.planning.situation import SceneMap, Situation
from kvil_ros.sim.on_table import prepared_trial
from kvil_ros.sim.urdf import urdf_of

BALL = unit(np.random.default_rng(0).normal(size=(4000, 3)))


@pytest.mark.parametrize(
    ("line_of_sight", "is_carried", "expected"),
    [(0.07, False, True), (0.3, False, False), (0.3, True, True), (0.45, True, False)],
)
def test_the_gripper_and_its_load_hide_what_is_behind_them(line_of_sight, is_carried, expected):
    """The camera looks across the tool's axis, so many metres along it. A carried ball is at 0.3 m."""
    with closing(prepared_trial("press", 0)) as trial:
        arm = trial.arm
        links = Links(urdf_of(arm.model, arm.robot), "base_link", "tool0")
    frames = links.frames_at(arm.angles)
    tool = frames[-1] @ links.tool_placement
    crossing, across = transform(tool, np.array([0, 0, line_of_sight])), np.array([0, 1.0, 0])
    grasped = pose_from(None, (0.5, 0, 0)) @ tool
    surfaces = {"small": crossing + 0.3 * across + 0.02 * BALL, "ball": transform(grasped, 0.06 * BALL + (0, 0, 0.3))}
    seen = Surroundings(0.0, crossing - 0.8 * across, NO_TABLE, np.zeros((0, 3)), surfaces)
    cell = Cell(links, Situation(tool, arm.angles), SceneMap(seen), "ball", ControlSettings())
    assert hides(cell, "small", frames, grasped if is_carried else None) == expected


def test_a_cup_is_poured_into_from_another_side_if_the_kettle_would_hide_it():
    with closing(prepared_trial("pour", 2)) as trial:
        rig = WholeRig(trial, prove_setup=False, correct_by_sight=False)
        rig.run(0.1)
        job = rig.executor.planner(skill_of("pour"))()
        pouring = next(path for path in job.plan.option.paths if path.reaches)
        cup, kettle = (trial.true_points()[name].mean(0) for name in ("cup", "kettle"))
        tipped = transform(pouring.poses[-1] @ np.linalg.inv(pouring.grasped), kettle)

        seen = rig.executor._senses.surroundings
        rig.executor.survey(replace(seen, eye=cup + unit(tipped - cup)))
        other = rig.executor.planner(skill_of("pour"))()
    assert job.plan.option.variant.turn is None and other.plan.option.variant.turn is not None
