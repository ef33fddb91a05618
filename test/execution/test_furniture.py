"""Drawers, doors and tasks of several steps on the simulated arm, with the simulator's true points."""

import numpy as np
import pytest
from support.chests import ANGLE, TRAVEL, ChestTrial, skill_of
from support.gripped_tasks import run_into
from support.gripping import WholeRig

import kvil_ros as kvil
from kvil_ros.planning.admission import steps_to_run

WRONG_AXIS = 0.01, np.radians(5)
long = pytest.mark.long


@pytest.fixture
def before():
    """Makes a rig that has seen a chest."""
    trials = []

    def before(part="drawer", rig=None, **chest):
        trials.append(ChestTrial(part, **chest))
        rig = WholeRig(trials[-1], period=200, prove_setup=False, survey_steps=1000, **rig or {})
        rig.run(0.1)
        return rig

    yield before
    for trial in trials:
        trial.close()


def outcome_of(rig, task):
    rig.start(skill_of(task))
    rig.run_until(limit=150)
    return rig.controller.outcome.cause, rig.controller.outcome.message


@pytest.mark.parametrize(
    ("task", "part", "goal", "sensor"),
    [
        ("swing", "door", ANGLE, True),
        pytest.param("open", "drawer", TRAVEL, True, marks=long),
        pytest.param("open", "drawer", TRAVEL, False, marks=long),
    ],
)
def test_the_arm_gives_way_to_an_axis_that_is_not_where_it_seems(before, task, part, goal, sensor):
    rig = before(part, {"sensor": sensor}, wrong_by=WRONG_AXIS)
    assert outcome_of(rig, task) == ("done", f"the {part} was seen to be open") and not rig.events("retry")
    assert rig.trial.position == pytest.approx(goal, rel=0.05) and rig.trial.across < 25 and rig.fingers.width > 0.08


@long
def test_an_end_stop_ends_the_pull_and_is_mentioned(before):
    cause, message = outcome_of(before(stop=0.17), "open")
    assert cause == "done" and message.endswith("mm less than was shown")


@long
def test_a_locked_drawer_and_a_stuck_one_are_named_and_the_goal_goes_on_once_it_is_free(before):
    rig = before(stop=0.001)
    assert outcome_of(rig, "open") == ("blocked", "the drawer does not move with joint_force: it is locked or stuck")
    rig.trial.set_stop(0.1)
    rig.run(1.5)
    cause, message = outcome_of(rig, "open")
    assert cause == "blocked" and "stuck after" in message and rig.fingers.width < 0.03
    rig.trial.set_stop(0.26)
    rig.run(1.5)
    assert outcome_of(rig, "open")[0] == "done" and rig.trial.position == pytest.approx(TRAVEL, abs=0.01)


@long
def test_a_drawer_that_rolls_back_is_not_called_open(before):
    rig = before(rig={"retries": 0})
    rig.start(skill_of("open"))
    run_into(rig, "retreat", 2.0)
    rig.trial.cell.data.joint("drawer").qpos = 0.05
    assert rig.run_until() == "missed" and "from being open" in rig.controller.outcome.message


def test_what_is_done_already_moves_nothing(before):
    rig = before(begins=TRAVEL + 0.02)
    start = rig.trial.arm.tool_to_world
    assert outcome_of(rig, "open") == ("done", "the camera shows the task done already")
    np.testing.assert_allclose(rig.trial.arm.tool_to_world, start, atol=0.002)


@long
def test_a_toy_is_stowed_from_an_open_drawer_and_a_failed_step_is_resumed(before):
    rig = before(begins=TRAVEL, with_toy=True)
    rig.start(skill_of("stow"))
    run_into(rig, "carry", 1.0)
    rig.controller.stop("stopped", "a stop was requested")
    rig.run(1.5)
    assert outcome_of(rig, "stow") == ("done", "the drawer was seen to be shut")
    assert [text[:11] for text in rig.events("check") if text.startswith("step")] == ["step 2 of 3"]
    assert rig.trial.position < 0.003 and np.abs(rig.trial.toy_in_drawer() - (0, 0.08, 0)).max() < 0.02


@long
def test_all_steps_are_done_in_one_goal_and_a_failure_names_its_step(before):
    rig = before(with_toy=True, stop=0.001)
    assert outcome_of(rig, "stow")[1].startswith("step 1 of 3: the drawer does not move")
    rig.trial.set_stop(0.26)
    rig.run(1.5)
    assert outcome_of(rig, "stow")[0] == "done"
    assert rig.trial.position < 0.003 and np.abs(rig.trial.toy_in_drawer() - (0, 0.08, 0)).max() < 0.02


def test_joints_need_a_gripper_and_an_arm_that_can_give_way(before):
    with pytest.raises(kvil.KvilError, match="needs a gripper that is driven"):
        steps_to_run(skill_of("open"), "", has_gripper=False)
    with pytest.raises(kvil.KvilError, match="takes positions cannot give way"):
        before(rig={"positions": True}).start(skill_of("open"))
