"""Listing, choosing, planning and starting through the nodes, and the examples that do so."""

import re
from contextlib import closing
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from support.gripped_tasks import teach
from support.manual import EXAMPLES
from support.ros import finish, in_thread, kvil_process, running, specs
from support.tidying import clear_table, example, teach_chores, untidy_table
from trajectory_msgs.msg import JointTrajectory

import kvil_ros as kvil
from kvil_ros import msg
from kvil_ros.perception.models.model import save_object_model
from kvil_ros.sim.tasks import TASKS
from kvil_ros.sim.tasks.judge import passed
from kvil_ros.sim.untidy import UntidyTrial


def cups_and_saucers(folder):
    kvil.save_skill(teach("place", 0, count=2), folder / "place.kvil")
    return untidy_table(folder, "saucer,cup")


def where_it_is_left(thing, plan):
    """Its x and y, if it moves with the tool from when the gripper closes until it opens."""
    taking, leaving = plan.tool_poses[np.searchsorted(plan.time, [time for time, _ in plan.gripper[-2:]])]
    return (leaving @ np.linalg.inv(taking) @ thing.pose)[:2, 3]


def test_objects_are_listed_and_chosen_and_a_goal_is_planned_started_and_cancelled(tmp_path):
    with closing(UntidyTrial(0)) as trial:
        truth = {name: own.mean(0) for name, own in trial.true_points().items() if name not in ("roll", "stick")}
    with cups_and_saucers(tmp_path) as probe, kvil.Client(timeout=60) as robot:
        outcomes, paths = probe.listen(msg.Outcome, "kvil/outcome"), probe.listen(msg.PlannedPath, "kvil/path")
        seen = {one.id: one for one in robot.objects("place")}
        assert list(seen) == ["cup-1", "cup-2", "saucer-1", "saucer-2"]
        for name, place in truth.items():
            assert min(np.linalg.norm(one.position - place) for one in seen.values() if one.name in name) < 0.02

        cup, saucer = (one for one in seen.values() if not one.followed)
        plan, shifted = (robot.plan(instances=[cup, saucer.id], offset=(x, 0, 0)) for x in (0, 0.015))
        left, left_shifted = (where_it_is_left(cup, one) for one in (plan, shifted))
        assert np.linalg.norm(left - saucer.position[:2]) < 0.02
        np.testing.assert_allclose(left_shifted - left, 0.015 * saucer.pose[:2, 0], atol=0.006)
        assert plan.joint_positions.shape == (len(plan.time), 6) and not plan.needs_contact

        status, table = finish(kvil_process("objects"))
        followed = [line.split()[0] for line in table.splitlines() if line.endswith("followed")]
        assert status == 0 and followed == [cup.id, saucer.id] and len(table.splitlines()) == 5
        refused = robot.plan(speed_scale=2)
        assert not refused.feasible and "the speed scale must be" in refused.reason
        with pytest.raises(kvil.KvilError, match="unknown instance 'cup-9'"):
            robot.plan(instances=["cup-9"])
        with pytest.raises(kvil.KvilError, match="only one instance of each kind"):
            robot.plan(instances=["cup-1", "cup-2"])
        probe.wait(lambda: paths)
        assert not outcomes and probe.status("controller") == "idle"

        run = robot.start()
        probe.wait(lambda: run.done or run.progress > 0)
        assert run.phase == "approach" and "another goal is running" in robot.plan().reason
        run.cancel()
        assert run.wait().cause is kvil.Cause.CANCELLED and run.done


def save_with_own_model(task, folder):
    """The skill, and beside it a model with another id that knows its two objects alone."""
    whole, names, skill = kvil.load_object_model("demo-whole"), TASKS[task].objects, teach(task, 0)
    shapes, scans = ({name: own[name] for name in names if name in own} for own in (whole.shapes, whole.scans))
    save_object_model(replace(whole, id=task, shapes=shapes, scans=scans), folder / f"{task}.objects.kvil")
    shown = [replace(one, model_id=task) for one in skill.demonstrations]
    kvil.save_skill(replace(skill, demonstrations=shown), folder / f"{task}.kvil")


@pytest.mark.long
def test_each_skill_brings_its_own_objects_and_their_ids_outlast_a_change(tmp_path):
    for task in ("place", "insert"):
        save_with_own_model(task, tmp_path)
    with untidy_table(tmp_path, "", model=""), kvil.Client(timeout=60) as robot:
        first = {one.id: one.position for one in robot.objects("place")}
        assert list(first) == ["cup-1", "cup-2", "saucer-1", "saucer-2"]
        assert [one.id for one in robot.objects("insert")] == ["roll-1", "stick-1"] and robot.plan("insert").feasible
        again = {one.id: one.position for one in robot.objects("place")}
        assert list(again) == list(first) and all(np.linalg.norm(again[one] - first[one]) < 0.02 for one in first)
        assert robot.plan("place", instances=["cup-2", "saucer-1"]).feasible


@pytest.mark.long
def test_a_skills_objects_are_listed_if_the_camera_starts_after_the_question(tmp_path):
    save_with_own_model("place", tmp_path)
    cell = {"scene": "untidy", "gripper": "robotiq_2f85", "model": "", "skills": tmp_path}

    def ask():
        with kvil.Client() as robot:
            return [one.id for one in robot.objects("place")]

    with running(tmp_path, specs("sim", ["perception", "learner"], **cell)) as (_, probe):
        probe.wait(lambda: probe.status("perception") and probe.status("learner"))
        answer = in_thread(ask)
        (tmp_path / "camera").mkdir()
        with running(tmp_path / "camera", specs("sim", ["simulator"], {"simulator": {"image_rate": 5.0}}, **cell)):
            probe.wait(lambda: answer, 150)
    assert answer == [["cup-1", "cup-2", "saucer-1", "saucer-2"]]


@pytest.mark.long
def test_the_example_clears_a_table_with_two_skills(tmp_path):
    teach_chores(tmp_path)
    status, output, score = clear_table(tmp_path, 0)
    assert status == 0 and passed(score), (output, score)
    assert re.findall(r"^(\w+)-\d to (\w+)-\d: done:", output, re.M) == [("cup", "saucer")] * 2 + [("stick", "roll")]
    assert len((EXAMPLES / "clear_table.py").read_text().splitlines()) < 50


@pytest.mark.long
def test_the_example_hands_a_plan_to_a_trajectory_controller(tmp_path):
    with cups_and_saucers(tmp_path) as probe:
        pieces = probe.listen(JointTrajectory, "joint_trajectory_controller/joint_trajectory")
        process = example("send_trajectory.py", "place")
        probe.wait(lambda: process.poll() is not None, 200)
        status, output = finish(process)
        assert status == 0, output
    assert len(pieces) == 4 and not any(pieces[-1].points[-1].velocities)
    for piece, following in pairwise(pieces):
        np.testing.assert_allclose(piece.points[-1].positions, following.points[0].positions, atol=0.01)
