"""After a stop: the same goal again, or `kvil recover`."""

import numpy as np
import pytest
from support.gripped_tasks import assert_finishes, run_into, shift, skill_of
from support.rig import AtOnce

import kvil_ros as kvil
from kvil_ros.execution.executor import TaskExecutor
from kvil_ros.execution.verification import check_set_down
from kvil_ros.geometry.fit import lengths
from kvil_ros.geometry.rigid import pose_from, rotation_from
from kvil_ros.planning.paths import PHASES


def stopped(ready, task, phase, seconds, **options):
    rig = ready(task, **options)
    rig.start(skill_of(task))
    run_into(rig, phase, seconds)
    rig.controller.stop("stopped", "")
    rig.run(2.5)
    return rig


def assert_recovers(rig, name):
    rig.recover()
    assert rig.run_until() == "recovered", rig.controller.outcome
    assert rig.trial.judge.stands(name) and rig.fingers.width > 0.08 and rig.trial.gauge.hardest < 20


@pytest.mark.long
@pytest.mark.parametrize("phase", PHASES[1:])
def test_a_task_is_resumed_from_any_phase(ready, phase):
    rig = stopped(ready, "place", phase, {"grasp": 2.5, "release": 0.3}.get(phase, 0.6))
    rig.start(skill_of("place"))
    assert_finishes(rig)


@pytest.mark.long
def test_laps_that_were_made_before_a_stop_are_not_made_again(ready):
    rig = ready("stir")
    rig.start(skill_of("stir"))
    controller = rig.controller
    assert not rig.run_until(lambda: (controller.records["laps"] * controller.records["share"]).max() > 1.6)
    controller.stop("stopped", "")
    rig.run(1.0)
    rig.start(skill_of("stir"))
    assert_finishes(rig)


@pytest.mark.long
def test_a_load_is_set_down_on_the_table_beside_its_place_if_that_is_taken(ready):
    rig = ready(cell={"with_props": True, "small_table": True})
    stood = rig.trial.cell.pose_of("cup")[:3, 3]
    rig.start(skill_of("place"))
    run_into(rig, "touch")
    rig.controller.stop("stopped", "")
    rig.trial.cell.place("intruder", pose_from(None, stood))
    rig.run(1.0)
    assert_recovers(rig, "cup")
    assert lengths(rig.trial.cell.pose_of("cup")[:3, 3] - stood) > 0.06 and rig.trial.gauge.hardest_on("intruder") == 0


@pytest.mark.long
def test_what_is_held_is_remembered_across_a_restart_unless_it_was_taken_out(ready, tmp_path):
    def restart():
        links, rig.executor = rig.executor.links, TaskExecutor(rig.controller, AtOnce(), True, rig.fingers, file)
        rig.executor.links = links
        rig.run(0.5)

    file = tmp_path / "gripper.load"
    rig = stopped(ready, "place", "carry", 1.5, memory_file=file)
    remembered = file.read_bytes()
    restart()
    assert_recovers(rig, "cup")
    assert not file.exists()

    file.write_bytes(remembered)
    restart()
    place = rig.trial.arm.state()[:3]
    assert_recovers(rig, "cup")
    assert lengths(rig.trial.arm.state()[:3] - place) < 0.003 and not file.exists()


def test_fingers_that_may_hold_something_unknown_are_not_opened(ready, tmp_path, caplog):
    (tmp_path / "gripper.load").write_text("damaged")
    rig = ready(memory_file=tmp_path / "gripper.load")
    rig.trial.gripper.command(0.5, 20.0)
    rig.run(1.2)
    with pytest.raises(kvil.KvilError, match="may hold something that it does not know"):
        rig.recover()
    assert "gripper.load" in caplog.text and rig.fingers.commands == []


@pytest.mark.long
def test_what_somebody_has_put_into_the_gripper_is_moved_as_it_sits_and_kept(ready):
    rig = stopped(ready, "place", "carry", 0.5)
    links, rig.executor = rig.executor.links, TaskExecutor(rig.controller, AtOnce(), True, rig.fingers)
    rig.executor.links, commands = links, list(rig.fingers.commands)
    rig.run(0.5)
    rig.start(skill_of("place"))
    assert rig.run_until() == "done", rig.controller.outcome
    cup, saucer = (rig.trial.cell.pose_of(name)[:3, 3] for name in ("cup", "saucer"))
    assert lengths(cup - saucer - (0, 0, 0.012)) < 0.008 and rig.fingers.commands == commands
    rig.run(1.0)
    with pytest.raises(kvil.KvilError, match="has not taken from a support"):
        rig.recover()


@pytest.mark.long
def test_a_hat_that_the_fingers_have_tilted_is_put_back_level(ready):
    rig = stopped(ready, "hang", "lift", 1.0)

    def tilt():
        return np.degrees(np.arccos(rig.trial.cell.pose_of("hat")[2, 2]))

    assert tilt() > 2
    rig.recover()
    run_into(rig, "release")
    assert tilt() < 1


@pytest.mark.long
def test_a_recovery_whose_object_does_not_stay_says_so(ready):
    rig = stopped(ready, "place", "lift", 0.5)
    rig.recover()
    run_into(rig, "release", 1.5)
    shift(rig, "cup", (0.15, 0, 0))
    assert rig.run_until() == "missed" and "has not stayed" in rig.controller.outcome.message


@pytest.mark.long
def test_a_load_that_lands_on_something_above_its_place_is_not_let_go(ready):
    rig = stopped(ready, "insert", "carry", 0.8)
    rig.recover()
    run_into(rig, "touch")
    holder = rig.trial.cell.pose_of("stick rest")
    rig.trial.cell.place("stick rest", pose_from(None, (0.009, 0, 0)) @ holder)
    assert rig.run_until(limit=120) == "no_way" and "rests on something above" in rig.controller.outcome.message
    assert rig.trial.judge.is_gripped("stick") and rig.fingers.commands[-1] == 0


@pytest.mark.parametrize(("degrees", "cause"), [(3, "recovered"), (9, "missed")])
def test_what_leans_after_it_was_set_down_is_not_recovered(degrees, cause):
    stood = np.random.default_rng(0).uniform(-0.05, 0.05, (50, 3))
    leaning = stood @ rotation_from([np.radians(degrees), 0, 0]).T
    assert check_set_down("hat", [leaning, stood], leaning, None, 0.015).cause == cause
