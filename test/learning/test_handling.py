"""What is learned of grips and touches, from the scripted person's true tracks."""

from dataclasses import replace

import numpy as np
import pytest

import kvil_ros as kvil
from kvil_ros.geometry.fit import lengths
from kvil_ros.sim.teacher import whole_demonstrations
from kvil_ros.skill.file import skill_from_bytes, skill_to_bytes


def learned(task):
    """As it comes back from its file."""
    shown = whole_demonstrations(task, 4, 3)
    return skill_from_bytes(skill_to_bytes(kvil.learn([one.true_tracks() for one in shown]))), shown[0].layout.bodies


@pytest.mark.parametrize("task, slave", [("pour", "kettle"), ("hang", "hat"), ("stir", "spoon")])
def test_the_grip_is_where_the_hand_was_and_nothing_is_pressed(task, slave):
    skill, bodies = learned(task)
    grip, body = skill.grips[slave], bodies[slave]
    assert lengths(body.points[grip.point] - body.marks["grip"]) < 0.035 and grip.lets_go
    assert [stage.touch for stage in skill.stages[slave] if stage.touch] == []
    assert skill.steps()[0].startswith("Take hold") and skill.steps()[-1] == f"Let go of the {slave}."


def test_what_is_lost_from_sight_at_its_goal_is_still_let_go():
    tracks = []
    for shown in whole_demonstrations("insert", 4, 3):
        true, heights = shown.true_tracks(), shown.poses[:, 2, 3]
        arrival = np.flatnonzero(heights > heights[-1] + 0.002)[-1]
        stick = true.points["stick"].copy()
        stick[arrival + 1 :] = np.nan
        tracks.append(replace(true, points=true.points | {"stick": stick}))
    assert kvil.learn(tracks).grips["stick"].lets_go


def test_a_finger_presses():
    touch = learned("press")[0].goal_of("hand").touch
    assert touch.kind == "press" and lengths(touch.direction) == pytest.approx(1)


def test_a_hand_pinches_and_pulls():
    touch = learned("fetch")[0].goal_of("hand").touch
    assert touch.kind == "pinch" and touch.length == pytest.approx(0.13, abs=0.02) and np.isfinite(touch.place).all()
