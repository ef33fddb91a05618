"""Listing, choosing, planning and starting through the nodes, and the examples that do so."""

import json
import re
import subprocess
import sys
from contextlib import contextmanager
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
from std_srvs.srv import Trigger
from support.gripped_tasks import teach
from support.ros import finish, kvil_process, running, specs
from trajectory_msgs.msg import JointTrajectory

import kvil_ros as kvil
from kvil_ros import msg
from kvil_ros.sim.on_table import prepared_trial

EXAMPLES = Path(__file__).parents[2] / "examples"


@contextmanager
def cups_and_saucers(folder, pairs):
    kvil.save_skill(teach("place", 0, count=2), folder / "place.kvil")
    arguments = {"task": "place", "gripper": "robotiq_2f85", "objects": "saucer,cup", "skills": folder}
    roles = ["controller", "watchdog", "perception", "learner", "simulator"]
    own = {"simulator": {"image_rate": 5.0, "pairs": pairs}}
    with running(folder, specs("sim", roles, own, **arguments), 1200) as (_, probe):
        probe.wait(lambda: probe.status("perception").count(",") and probe.status("controller") == "idle", 180)
        yield probe


def example(name, *words):
    command = [sys.executable, EXAMPLES / name, *words]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)


def where_it_is_left(thing, plan):
    """Its x and y, if it moves with the tool from when the gripper closes until it opens."""
    taking, leaving = plan.tool_poses[np.searchsorted(plan.time, [time for time, _ in plan.gripper[-2:]])]
    return (leaving @ np.linalg.inv(taking) @ thing.pose)[:2, 3]


def test_objects_are_listed_and_chosen_and_a_goal_is_planned_started_and_cancelled(tmp_path):
    truth = {name: points.mean(0) for name, points in prepared_trial("place", 0, pairs=2).true_points().items()}
    with cups_and_saucers(tmp_path, 2) as probe, kvil.Client(timeout=60) as robot:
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


@pytest.mark.long
def test_the_example_goes_through_the_cups_and_tells_the_truth(tmp_path):
    """The arm can hide a saucer for good, so not every cup arrives. The example must then recover, and go on."""
    with cups_and_saucers(tmp_path, 2) as probe:
        status, output = finish(example("clear_table.py"), 1000)
        causes = re.findall(r"^cup-\d to saucer-\d: (\w+):", output, re.M)
        assert len(causes) == 2 and "done" in causes and "Traceback" not in output, output
        score = json.loads(probe.call(Trigger, "kvil/sim/score", 10).message)
    placed = [name for name, (error, _) in score.items() if "not left on" in name and not error]
    assert len(placed) >= causes.count("done") and (status == 0) == (causes == ["done", "done"])
    assert len((EXAMPLES / "clear_table.py").read_text().splitlines()) < 50


@pytest.mark.long
def test_the_example_hands_a_plan_to_a_trajectory_controller(tmp_path):
    with cups_and_saucers(tmp_path, 1) as probe:
        pieces = probe.listen(JointTrajectory, "joint_trajectory_controller/joint_trajectory")
        process = example("send_trajectory.py", "place")
        probe.wait(lambda: process.poll() is not None, 200)
        assert finish(process)[0] == 0
    assert len(pieces) == 4 and not any(pieces[-1].points[-1].velocities)
    for piece, following in pairwise(pieces):
        np.testing.assert_allclose(piece.points[-1].positions, following.points[0].positions, atol=0.01)
