"""The way back and a doubted skill, on the simulated arm."""

from dataclasses import replace

import numpy as np
import pytest
from support.arms import rig_of
from support.whole_tasks import pours_and_returns

import kvil_ros as kvil
from kvil_ros.geometry.fit import lengths
from kvil_ros.geometry.rigid import pose_from
from kvil_ros.sim.tasks.judge import passed


def test_the_way_back_ignores_that_the_cup_was_moved_and_is_then_hidden():
    rig = rig_of(prove_setup=False)
    trial, controller, home = rig.trial, rig.controller, rig.trial.true_points()["kettle"]
    rig.start(kvil.learn(pours_and_returns()))
    rig.run(0.5)
    trial.cell.place("cup", pose_from(None, (0.03, 0.03, 0)) @ trial.layout.master_to_world)
    while controller.mode == "moving" and controller.plan.stages[controller.stage].role != "back":
        rig.step()
    assert passed(trial.score())
    while controller.progress < 0.9:  # by then the kettle is upright
        rig.step()
    rig.eyes = lambda _: None
    assert rig.finish() == "done" and lengths(trial.true_points()["kettle"] - home).max() < 0.003


def test_a_doubted_skill_runs_only_if_forced(true_skill):
    rig, skill = rig_of(prove_setup=False), replace(true_skill("pour"), doubts=["It misses the cup."])
    with pytest.raises(kvil.KvilError, match=r"failed its own check.*It misses the cup"):
        rig.executor.planner(skill)
    assert np.isfinite(rig.executor.planner(skill, force=True)().plan.segments[0].plan.poses).all()


def tilt_of(rig):
    return np.degrees(np.arccos(rig.trial.cell.pose_of("held")[2, 2]))


def tipping():
    rig, skill = rig_of(prove_setup=False), kvil.learn(pours_and_returns())
    home = rig.trial.true_points()["kettle"]
    rig.start(skill)
    while tilt_of(rig) < 45:
        rig.step()
    return rig, skill, home


def test_a_kettle_is_righted_when_its_cup_is_lost():
    rig, _, _ = tipping()
    rig.eyes = lambda _: None
    assert rig.finish() == "lost_perception" and tilt_of(rig) < 25 and not rig.trial.arm.collided


def test_a_pour_whose_cup_was_moved_under_the_stream_is_not_called_done():
    rig, _, _ = tipping()
    rig.trial.cell.place("cup", pose_from(None, (0.0, 0.04, 0)) @ rig.trial.layout.master_to_world)
    assert rig.finish() == "unverified" and "cup was moved" in rig.controller.outcome.message


def test_a_pour_that_is_stopped_and_sent_again_ends_where_it_first_began():
    rig, skill, home = tipping()
    rig.controller.stop("stopped", "")
    rig.run(1.0)
    rig.start(skill)
    assert rig.finish() == "done" and lengths(rig.trial.true_points()["kettle"] - home).max() < 0.005
