"""Whole tasks on the simulated arm, with true observations and the camera's depth for the surroundings."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from support.gripped_tasks import assert_does_the_task, run_into, shift, skill_of
from support.rig import AtOnce

import kvil_ros as kvil
from kvil_ros.control.drivers import Link, agreed, facts_of
from kvil_ros.execution.executor import TaskExecutor
from kvil_ros.geometry.fit import lengths
from kvil_ros.geometry.rigid import invert, pose_from, transform
from kvil_ros.planning.paths import PHASES, turned
from kvil_ros.planning.turns import free_tilt
from kvil_ros.planning.validation import TrajectoryValidator
from kvil_ros.sim.drivers import FziCompliance, FziForce
from kvil_ros.sim.teacher import whole_demonstrations
from kvil_ros.skill.frames import local_frames
from kvil_ros.skill.model import Grip


def test_a_cup_is_carried_round_a_bottle_and_put_down_without_a_sensor(ready):
    rig = ready(bottle=True, sensor=False)
    assert_does_the_task(rig, skill_of("place"))
    assert tuple(rig.phases) == PHASES and rig.trial.gauge.hardest_on("bottle") == 0
    assert rig.fingers.width > 0.08 and rig.executor.progress == 1


@pytest.mark.long
@pytest.mark.parametrize("task", ["pour", "fetch", "hang", "insert", "stir"])
def test_other_tasks(ready, task):
    assert_does_the_task(ready(task), skill_of(task))


@pytest.mark.long
def test_without_a_hand_in_the_tracks_the_shape_gives_the_grasp(ready):
    tracks = [shown.true_tracks() for shown in whole_demonstrations("pour", 4, 0)]
    skill = kvil.learn([replace(one, points={name: one.points[name] for name in ("cup", "kettle")}) for one in tracks])
    assert skill.grips == {"kettle": Grip(None, True)}
    assert_does_the_task(ready("pour"), skill)


def test_a_goal_that_seems_to_lie_in_its_support_is_still_sought_from_above(ready):
    tracks = []
    for shown in whole_demonstrations("place", 4, 0):
        true, up = shown.true_tracks(), shown.layout.camera_to_world[2, :3]
        tracks.append(replace(true, points=true.points | {"saucer": true.points["saucer"] + 0.012 * up}))
    right, too_deep = (
        ready().executor.planner(skill)().plan.option.paths[-2] for skill in (skill_of("place"), kvil.learn(tracks))
    )
    assert too_deep.bears and too_deep.poses[0, 2, 3] == pytest.approx(right.poses[0, 2, 3], abs=0.005)


def test_a_way_that_seems_to_end_in_a_wall_glides_along_it(ready):
    tracks = []
    for shown in whole_demonstrations("insert", 4, 0):
        true, tip = shown.true_tracks(), shown.layout.bodies["stick"].marks["tip"]
        depth = 1 - transform(shown.poses, tip)[:, 2] / 0.06
        depth[: len(depth) // 2] = 0
        sideways = shown.layout.poses["roll"][:3, 0] @ shown.layout.camera_to_world[:3, :3]
        drifted = true.points["stick"] + 0.025 * depth.clip(0)[:, None, None] * sideways
        tracks.append(replace(true, points=true.points | {"stick": drifted}))
    rig = ready("insert")
    _, reaching, *_, push, _ = rig.executor.planner(kvil.learn(tracks))().plan.option.paths
    cell, tip = rig.trial.cell, rig.trial.layout.bodies["stick"].marks["tip"]
    arrived = transform(push.poses[0] @ invert(reaching.poses[-1]) @ cell.pose_of("stick"), tip)
    assert lengths(arrived[:2] - cell.pose_of("roll")[:2, 3]) < 0.016


@pytest.mark.long
def test_a_hidden_tip_that_seems_to_drift_does_not_push_its_master_over(ready, monkeypatch):
    rig = ready("insert")
    trial, look = rig.trial, rig.eyes.look
    bodies, stood = trial.layout.bodies, trial.cell.pose_of("roll")
    to_tip = (bodies["stick"].points[:, 2] / bodies["stick"].marks["tip"][2])[:, None]

    def drifting(surveying):
        frame, found = look(surveying)
        depth = (
            bodies["roll"].marks["hole"][2] - transform(trial.cell.pose_of("stick"), bodies["stick"].marks["tip"])[2]
        )
        if rig.executor.phase == "carry" and rig.controller.progress > 0.6 and depth > 0.05:
            found["stick"] = replace(found["stick"], points=found["stick"].points + to_tip**2 * (0.04, 0, 0))
        return frame, found

    monkeypatch.setattr(rig.eyes, "look", drifting)
    assert_does_the_task(rig, skill_of("insert"))
    assert lengths(trial.cell.pose_of("roll")[:3, 3] - stood[:3, 3]) < 0.002


def test_a_load_is_lifted_slowly_and_again_while_it_seems_to_rest_on_the_table(ready):
    rig = ready()
    rig.start(skill_of("place"))
    run_into(rig, "lift")
    speeds, arm = [], rig.trial.arm
    rig.run_until(lambda: speeds.append(lengths(arm.state()[7:10])) or rig.controller.waiting)
    assert max(speeds) < 0.03
    look, lifted = rig.eyes.look, arm.state()[2]

    def sagging(surveying):
        """Its lower end stays where it is, and its upper end in the fingers."""
        frame, found = look(surveying)
        down = rig.trial.layout.camera_to_world[2, :3] * (lifted - arm.state()[2] - 0.028)
        return frame, found | {"cup": replace(found["cup"], points=found["cup"].points + down)}

    rig.eyes.look = sagging
    run_into(rig, "carry")
    assert arm.state()[2] - lifted > 0.03


@pytest.mark.parametrize("task, slave, least, most", [("place", "cup", 0, 0), ("hang", "hat", 4, 12)])
def test_a_load_may_lean_only_as_far_as_was_shown(task, slave, least, most):
    skill, setting = skill_of(task), whole_demonstrations(task, 4, 0)[0].layout
    goal = skill.goal_of(slave)
    frame = local_frames(skill.shapes[goal.master], setting.bodies[goal.master].points, np.array([goal.frame]))[0]
    assert np.radians(least) <= free_tilt(skill, slave, frame[2, :3]) <= np.radians(most)


@pytest.mark.long
def test_a_lean_raises_the_wrist_and_the_hat_still_hangs(ready, monkeypatch):
    rig = ready("hang")
    shown = rig.executor.planner(skill_of("hang"))().plan.option
    validated = TrajectoryValidator.validated

    def only_leaning(validator, paths, variant):
        passed = validated(validator, paths, variant)
        return None if variant.lean is None else passed

    monkeypatch.setattr(TrajectoryValidator, "validated", only_leaning)
    monkeypatch.setattr(TrajectoryValidator, "is_spent", False)
    leaning = rig.executor.planner(skill_of("hang"))().plan.option
    assert leaning.paths[-1].poses[0, 2, 3] > shown.paths[-1].poses[0, 2, 3] + 0.015
    assert_does_the_task(rig, skill_of("hang"))


@pytest.mark.long
def test_a_load_that_has_turned_in_the_grip_is_put_back_upright(ready):
    rig = ready("pour")
    rig.start(skill_of("pour"))
    trial, controller = rig.trial, rig.controller
    run_into(rig, "carry")
    assert not rig.run_until(lambda: controller.stage == len(controller.records) - 1)
    fingers = trial.arm.tool_to_world @ pose_from(None, (0, 0, controller.settings.gripper_reach - 0.02))
    crept = turned(trial.cell.pose_of("kettle"), fingers, np.radians(10))[-1]
    joint = trial.cell.model.body("kettle").jntadr[0]
    trial.cell.data.joint(joint).qpos = *crept[:3, 3], *np.roll(Rotation.from_matrix(crept[:3, :3]).as_quat(), 1)

    def tilt():
        return np.degrees(np.arccos(trial.cell.pose_of("kettle")[2, 2]))

    run_into(rig, "touch")
    assert tilt() > 6
    run_into(rig, "release")
    assert tilt() < 4


@pytest.mark.long
def test_a_load_that_sags_while_the_arm_waits_does_not_hit_the_table_on_the_way_back(ready):
    rig = ready("pour", patience=1.0, retries=0)
    rig.start(skill_of("pour"))
    trial, look = rig.trial, rig.eyes.look
    run_into(rig, "carry", 1.5)
    rig.eyes.look = lambda surveying: ((seen := look(surveying))[0], {"kettle": seen[1]["kettle"]})
    assert not rig.run_until(lambda: rig.events("fault"))
    fingers = trial.arm.tool_to_world @ pose_from(None, (0, 0, rig.controller.settings.gripper_reach - 0.02))
    sagged = [turned(trial.cell.pose_of("kettle"), fingers, np.radians(angle))[-1] for angle in (-20, 20)]
    lower = min(sagged, key=lambda pose: (pose @ (0, 0, 0.07, 1))[2])
    joint = trial.cell.model.body("kettle").jntadr[0]
    trial.cell.data.joint(joint).qpos = *lower[:3, 3], *np.roll(Rotation.from_matrix(lower[:3, :3]).as_quat(), 1)
    assert rig.run_until() == "lost_perception" and trial.gauge.hardest < 20


@pytest.mark.parametrize("sensor, force", [(True, 5.0), (False, 12.0)])
def test_a_button_is_pressed_with_the_set_force(ready, sensor, force):
    rig = ready("press", sensor=sensor, touch_force=force)
    assert_does_the_task(rig, skill_of("press"))
    assert 0.8 * force < rig.trial.gauge.hardest < force + 3


@pytest.mark.parametrize(
    "phase", [p if p in ("grasp", "carry") else pytest.param(p, marks=pytest.mark.long) for p in PHASES]
)
def test_a_stop_holds_the_arm_and_leaves_the_gripper_alone(ready, phase):
    rig = ready()
    rig.start(skill_of("place"))
    run_into(rig, phase, {"lift": 0.9, "release": 0.1}.get(phase, 0.4))
    assert rig.executor.phase == phase
    place, commands = rig.trial.arm.state()[:3], list(rig.fingers.commands)
    rig.controller.stop("stopped", "")
    rig.run(1.0)
    assert (rig.controller.mode, rig.controller.outcome.cause, rig.executor.phase) == ("holding", "stopped", "")
    assert lengths(rig.trial.arm.state()[:3] - place) < 0.015 and lengths(rig.trial.arm.state()[7:10]) < 0.002
    assert rig.fingers.commands == commands and rig.trial.gauge.hardest < 20
    if phase in ("lift", "carry", "touch"):
        assert rig.trial.cell.pose_of("cup")[2, 3] > 0.005 and rig.fingers.width < 0.012


@pytest.mark.parametrize("sensor, most", [(True, 20.0), (False, 30.0)])
def test_something_that_was_put_in_the_way_stops_the_arm_gently(ready, sensor, most):
    rig = ready("press", sensor=sensor)
    rig.start(skill_of("press"))
    run_into(rig, "touch")
    seen, look = rig.eyes.look(True), rig.eyes.look
    rig.eyes.look = lambda surveying: (replace(seen[0], time=look(True)[0].time), seen[1])  # the camera misses it
    shift(rig, "kettle", (0, 0, 0.045))
    body = rig.trial.cell.model.body("kettle")
    rig.trial.cell.model.dof_armature[body.dofadr[0] : body.dofadr[0] + 6] = 1e4  # it stays where it is put
    assert rig.run_until() == "contact"
    rig.run(1.5)
    assert rig.trial.gauge.hardest < most and lengths(rig.trial.arm.sensed_wrench()[:3]) < 12


def test_a_refusal_names_what_is_in_the_way(ready):
    rig = ready(bottle=True)
    rig.trial.cell.place("bottle", rig.trial.cell.pose_of("saucer") @ pose_from(None, (0, 0, 0.013)))
    rig.run(0.7)
    with pytest.raises(kvil.KvilError, match=r"would hit something at \(0\.\d\d, -0\.\d\d, 0\.\d\d\)"):
        rig.start(skill_of("place"))
    assert rig.controller.mode == "idle" and rig.fingers.commands == []


def test_what_is_out_of_reach_is_refused(ready):
    rig = ready("press", workspace_max=(2.0, 2.0, 2.0))
    shift(rig, "kettle", (0.45, 0, 0))
    rig.run(0.7)
    with pytest.raises(kvil.KvilError, match=r"cannot reach|singularity"):
        rig.start(skill_of("press"))


def test_a_closed_gripper_that_may_hold_something_is_not_opened(ready):
    rig = ready()
    rig.trial.gripper.command(0.5, 20.0)
    rig.run(1.2)
    with pytest.raises(kvil.KvilError, match="may hold something"):
        rig.start(skill_of("place"))


@pytest.mark.parametrize("driver", [FziCompliance, FziForce])
def test_a_driver_that_commands_positions_is_refused(ready, driver):
    rig = ready()
    rig.controller.fit_to(agreed([facts_of(driver(rig.trial.arm).parameters, Link("auto", "base_link", "tool0"))]))
    with pytest.raises(kvil.KvilError, match="commands positions"):
        rig.start(skill_of("place"))


def test_a_silent_sensor_and_a_failing_gripper_stop_the_arm(ready):
    rig = ready()
    rig.start(skill_of("place"))
    rig.sensing = False
    assert rig.run_until(limit=0.3) == "stale_state"
    rig.sensing = True
    rig.run(1.2)
    rig.start(skill_of("place"))
    rig.fingers.problem = "it has overheated"
    assert rig.run_until(limit=0.1) == "gripper" and rig.controller.outcome.message == "it has overheated"


@pytest.mark.long
def test_a_gripper_that_is_not_driven_presses_too(ready):
    rig = ready("press")
    rig.fingers.move(0.0)
    links, rig.executor = rig.executor.links, TaskExecutor(rig.controller, AtOnce(), knows_cell=True)
    rig.executor.links = links
    rig.run(1.8)
    assert_does_the_task(rig, skill_of("press"))
