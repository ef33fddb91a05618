"""Planning from files, and the exported trajectory on an arm that only follows positions."""

import csv
from contextlib import closing

import numpy as np
import pytest
from support.gripped_tasks import skill_of

import kvil_ros as kvil
from kvil_ros.sim.on_table import prepared_trial
from kvil_ros.sim.robots import STEP
from kvil_ros.sim.tasks.judge import passed
from kvil_ros.sim.urdf import urdf_of

SERVO_GAIN = 40.0  # 1/s


@pytest.fixture
def cell(request, tmp_path):
    with closing(prepared_trial(*getattr(request, "param", ("place", 1)))) as trial:
        (tmp_path / "arm.urdf").write_text(urdf_of(trial.arm.model, trial.arm.robot))
        scene = kvil.Tracks(np.zeros(1), {name: points[None] for name, points in trial.true_points().items()})
        yield trial, scene, tmp_path / "arm.urdf"


@pytest.mark.parametrize("cell", [("pour", 1), ("pour", 2)], indirect=True)
def test_an_exported_trajectory_does_the_task_with_no_controller_of_ours(cell):
    """In the second scene, the cheapest grasp in reach closes askew on the handle, and would turn the kettle."""
    trial, scene, urdf = cell
    plan = kvil.plan_offline(skill_of("pour"), scene, urdf, trial.arm.angles.tolist())
    assert plan.feasible and not plan.needs_contact, plan.reason

    trial.may_drop = True  # it lets go above the table, and that fall is no hit of the arm's
    points, commands = plan.joint_trajectory().points, list(plan.gripper)
    times = [point.time_from_start.sec + 1e-9 * point.time_from_start.nanosec for point in points]
    steps = np.arange(0, times[-1] + 0.5, STEP)
    positions, velocities = (
        np.array([np.interp(steps, times, joint) for joint in np.transpose([getattr(one, name) for one in points])]).T
        for name in ("positions", "velocities")
    )
    for now, position, velocity in zip(steps, positions, velocities):
        if commands and commands[0][0] <= now:
            trial.gripper.move(commands.pop(0)[1], 55.0, 0.06)
        trial.arm.speeds = velocity + SERVO_GAIN * (position - trial.arm.angles)
        trial.step()
    assert passed(trial.score()), trial.score()


def test_the_command_writes_a_table_and_an_offset_shifts_its_end(cell, run, refusal, tmp_path):
    trial, scene, urdf = cell
    kvil.save_skill(skill_of("place"), tmp_path / "place.kvil")
    kvil.save_tracks(scene, tmp_path / "scene.npz")
    words = ["plan", tmp_path / "place.kvil", "--scene", tmp_path / "scene.npz", "--urdf", urdf]
    joints, ends = "--joints=" + ",".join(map(str, trial.arm.angles)), []
    for offset in ("0,0,0", "0,0.01,0"):
        assert "the gripper closes" in run(*words, joints, "--offset", offset, "-o", tmp_path / "plan.csv")
        rows = list(csv.DictReader((tmp_path / "plan.csv").read_text().splitlines()))
        assert [float(row["gripper"]) > 0 for row in rows if row["gripper"]] == [True, False, True]
        ends.append([float(rows[-1][axis]) for axis in "xy"])
    assert np.linalg.norm(np.subtract(*ends)) == pytest.approx(0.01, abs=0.003)
    assert "needs an angle for each of shoulder_pan_joint" in refusal(*words, "--joints", "0,1")
    assert "within a metre" in refusal(*words, joints, "--offset", "0,0,15")


def test_a_scene_out_of_reach_is_not_feasible_and_says_why(cell):
    trial, scene, urdf = cell
    far = kvil.Tracks(scene.time, {name: points + (1.5, 0, 0) for name, points in scene.points.items()})
    plan = kvil.plan_offline(skill_of("place"), far, urdf, trial.arm.angles.tolist())
    assert not plan.feasible and "leave the workspace" in plan.reason
    with pytest.raises(kvil.KvilError, match="there is no plan"):
        plan.joint_trajectory()
