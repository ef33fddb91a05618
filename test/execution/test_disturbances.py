"""Tasks that are disturbed, with true observations. benchmarks/disturbed.py does the same from pixels."""

from dataclasses import replace

import numpy as np
import pytest
from support.gripped_tasks import assert_finishes, run_into, shift, skill_of

from kvil_ros.geometry.fit import lengths
from kvil_ros.sim.disturbances import Disturber

PROPS = {"with_props": True}


def started(ready, task, **options):
    rig = ready(task, **options)
    rig.start(skill_of(task))
    return rig


def tilt(rig, name):
    return np.degrees(np.arccos(rig.trial.cell.pose_of(name)[2, 2]))


def hide(rig, name):
    look = rig.eyes.look

    def without(surveying):
        frame, found = look(surveying)
        return frame, {other: one for other, one in found.items() if other != name}

    rig.eyes.look = without


def misplace(rig, name, metres, only_in=None):
    """Have an object seen so many metres off, in the world's axes. `only_in` names a phase."""
    look, offset = rig.eyes.look, rig.trial.layout.camera_to_world[:3, :3].T @ metres

    def misplaced(surveying):
        frame, found = look(surveying)
        if only_in in (None, rig.executor.phase):
            found[name] = replace(found[name], points=found[name].points + offset)
        return frame, found

    rig.eyes.look = misplaced


def test_a_button_that_is_moved_at_the_last_moment_is_pressed_where_it_is_now(ready):
    rig = started(ready, "press")
    run_into(rig, "touch", 1.0)
    shift(rig, "kettle", (0, 0.05, 0))
    assert_finishes(rig)
    assert rig.events("fault") == ["the kettle has been moved"] and rig.events("retry") == ["retry 1 of 3"]


def test_without_retries_the_first_fault_ends_the_goal(ready):
    rig = started(ready, "press", retries=0)
    rig.run(1.0)
    shift(rig, "kettle", (0, 0.05, 0))
    assert rig.run_until() == "no_way" and rig.controller.outcome.message == "the kettle has been moved"


def test_a_press_after_which_the_camera_fails_is_not_called_done_nor_made_again(ready):
    rig = started(ready, "press", patience=1.0)
    assert not rig.run_until(lambda: any("felt" in text for text in rig.events("check")))
    rig.camera_is_on = lambda: False
    assert_finishes(rig, "unverified")
    assert not rig.events("retry")


@pytest.mark.long
def test_an_arm_that_hides_its_own_target_goes_on_slowly_until_it_is_seen_again(ready, monkeypatch):
    rig = started(ready, "place", survey_steps=200)
    run_into(rig, "lift")
    look, lifted_at = rig.eyes.look, rig.controller.tool[:2, 3]
    hide(rig, "saucer")
    for module in ("path_monitor", "replanning"):
        monkeypatch.setattr(f"kvil_ros.execution.{module}.hides", lambda *_: rig.eyes.look != look)
    assert not rig.run_until(lambda: lengths(rig.controller.tool[:2, 3] - lifted_at) > 0.06)
    assert lengths(rig.controller.state[7:10]) < 0.1
    rig.eyes.look = look
    assert_finishes(rig)
    assert not rig.events("fault")


@pytest.mark.long
def test_a_track_that_climbs_up_the_gripper_is_no_slip(ready):
    rig = started(ready, "place")
    run_into(rig, "carry")
    misplace(rig, "cup", (0, 0.07, 0.03), only_in="carry")  # beside the gripper's body, not inside
    assert_finishes(rig)
    assert not rig.events("fault")


@pytest.mark.long
def test_a_load_that_is_higher_in_the_grip_after_the_lift_is_measured_so(ready):
    rig = started(ready, "place")
    run_into(rig, "lift")
    before = rig.executor._state.held.in_tool
    misplace(rig, "cup", (0, 0, 0.015))
    run_into(rig, "carry")
    assert lengths(rig.executor._state.held.in_tool - before).mean() > 0.01


@pytest.mark.long
def test_a_saucer_that_is_moved_during_the_touch_gets_its_cup(ready):
    rig = started(ready, "place")
    run_into(rig, "touch")
    shift(rig, "saucer", (0.06, 0, 0))
    assert_finishes(rig)


@pytest.mark.long
def test_a_cup_that_is_poured_into_from_another_side_is_followed_and_judged_from_there(ready, monkeypatch):
    def from_the_side(taking):
        turns = [one for one in taking._turns if abs(np.trace(one.turn[:3, :3]) - 1) < 0.1]  # by 90 degrees
        return (option for turn in turns for option in taking._options(turn, taking._grasps[:10]))

    monkeypatch.setattr("kvil_ros.planning.options.Taking.likeliest", from_the_side)
    rig = started(ready, "pour")
    run_into(rig, "lift")
    shift(rig, "cup", (0.04, 0.03, 0))
    run_into(rig, "carry")
    assert rig.executor._state.turn is not None
    assert_finishes(rig)


@pytest.mark.long
def test_a_cup_that_is_taken_off_after_it_was_let_go_is_put_there_again(ready):
    rig = started(ready, "place")
    stood = rig.trial.cell.pose_of("cup")[:3, 3]
    run_into(rig, "retreat", 1.5)
    shift(rig, "cup", stood - rig.trial.cell.pose_of("cup")[:3, 3])
    assert_finishes(rig)
    assert "from its place at the saucer" in rig.events("fault")[0]


@pytest.mark.parametrize("is_tracked", [True, pytest.param(False, marks=pytest.mark.long)])
def test_a_kettle_that_is_dragged_off_after_it_was_put_back_is_no_success(ready, is_tracked):
    rig = started(ready, "pour", patience=1.0)
    run_into(rig, "retreat", 1.5)
    shift(rig, "kettle", (0, 0.05, 0) if is_tracked else (0, -0.6, 0))
    if not is_tracked:
        hide(rig, "kettle")
    assert rig.run_until() == ("missed" if is_tracked else "unverified")
    assert "the gripper is open, but the kettle" in rig.controller.outcome.message


@pytest.mark.long
def test_a_kettle_is_righted_and_taken_back_when_its_cup_is_taken_away(ready):
    rig = started(ready, "pour", patience=1.0)
    stood = rig.trial.cell.pose_of("kettle")[:3, 3]
    assert not rig.run_until(lambda: tilt(rig, "kettle") > 30)
    commands, tilts = list(rig.fingers.commands), []
    shift(rig, "cup", (0, -0.6, 0))
    hide(rig, "cup")
    assert rig.run_until(lambda: tilts.append(tilt(rig, "kettle"))) == "lost_perception"
    assert max(tilts) < 55 and tilts[-1] < 15 and rig.fingers.commands == commands
    assert lengths(rig.trial.cell.pose_of("kettle")[:3, 3] - stood) < 0.06


@pytest.mark.long
def test_nothing_is_let_go_over_nothing(ready):
    rig = started(ready, "hang", patience=1.0)
    run_into(rig, "touch")
    commands = list(rig.fingers.commands)
    rack, look = rig.eyes.look(False)[1]["rack"], rig.eyes.look

    def stale(surveying):
        """The track stays where the rack was."""
        frame, found = look(surveying)
        return frame, found | {"rack": rack}

    rig.eyes.look = stale
    shift(rig, "rack", (0, -0.4, 0))
    assert rig.run_until() == "no_contact"
    assert rig.fingers.commands == commands and rig.trial.cell.pose_of("hat")[2, 3] > 0.1


@pytest.mark.long
def test_the_arm_waits_for_a_camera_that_drops_out_and_for_what_enters_its_path(ready):
    rig = started(ready, "place", cell=PROPS | {"apart": True}, survey_steps=200)
    run_into(rig, "carry", 0.2)
    rig.camera_is_on = lambda: False
    rig.run(1.5)
    assert lengths(rig.trial.arm.state()[7:10]) < 0.002 and rig.controller.mode == "moving"
    disturber, rig.camera_is_on = Disturber(rig.trial, 0), lambda: True
    disturber.path = rig.path_ahead
    rig.trial.script = disturber.obstruct()
    assert_finishes(rig)
    assert rig.trial.gauge.hardest_on("intruder") == 0 and "in the way" in str(rig.events("check"))


@pytest.mark.long
def test_a_missed_grasp_is_tried_again(ready):
    rig = started(ready, "place")
    assert not rig.run_until(lambda: rig.fingers.commands[-1:] == [0.0])
    shift(rig, "cup", (0.12, 0, 0))
    assert_finishes(rig)
    assert rig.events("fault") == ["the fingers have closed on nothing"]


@pytest.mark.long
def test_what_is_dropped_and_stands_is_taken_again(ready):
    rig = started(ready, "place")
    stood = rig.trial.cell.pose_of("cup")[:3, 3]
    run_into(rig, "carry", 1.0)
    shift(rig, "cup", stood + (0.05, 0.03, 0) - rig.trial.cell.pose_of("cup")[:3, 3])
    assert_finishes(rig)
    assert "what they held is gone" in rig.events("fault")[0]


@pytest.mark.parametrize("sensor, error", [(True, 0.03), pytest.param(False, 0.25, marks=pytest.mark.long)])
def test_a_load_is_weighed_and_put_back_if_it_is_too_heavy(ready, sensor, error):
    rig = started(ready, "place", sensor=sensor, cell={"contents": 0.4}, max_payload=0.2)
    assert rig.run_until() == "too_heavy" and rig.trial.judge.stands("cup") and rig.fingers.width > 0.08
    assert float(rig.events("check")[-1].split()[-2]) == pytest.approx(0.6, abs=error)


@pytest.mark.long
def test_the_weight_is_fed_forward_and_follows_a_load_that_empties(ready):
    rig = started(ready, "place", cell={"contents": 0.3})
    run_into(rig, "carry", 0.3)
    body, cup, weights = rig.controller.body[0], rig.trial.cell.model.body("cup"), []
    assert body["weight"] == pytest.approx(4.9, abs=1.5)
    cup.mass = 0.05
    rig.run_until(lambda: weights.append(float(body["weight"])) or rig.executor.phase == "touch")
    assert min(weights) < 2  # the joints' friction is mixed in
