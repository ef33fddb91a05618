"""Limits in joint space, on arms whose state comes from their URDF."""

import re

import numpy as np
import pytest
from support.arms import rig_of

from kvil_ros.geometry.rigid import pose_from


def test_no_joint_is_asked_for_more_torque_or_a_faster_change_than_it_may_be(true_skill):
    rig = rig_of("crisp", prove_setup=False, joint_torque_share=0.05, max_joint_torque_rate=100.0)
    arm = rig.trial.arm
    rig.start(true_skill("pour"))
    rig.run(0.3)
    arm.disturbance[2] = 25
    jacobians, wrenches = map(np.array, zip(*((arm.jacobian.copy(), rig.step()) for _ in range(150))))
    moving = wrenches.any(1)
    torques = np.einsum("ti,tin->tn", wrenches, jacobians)[moving]
    changes = np.einsum("ti,tin->tn", np.diff(wrenches, axis=0), jacobians[1:])[moving[1:]]
    assert (np.abs(torques) / arm.robot.max_torques).max() == pytest.approx(0.05, rel=0.01)
    assert np.abs(changes).max() == pytest.approx(0.1, rel=0.01)


def test_the_arm_stops_short_of_a_joints_limit(true_skill):
    first = rig_of("crisp").trial.arm.data.qpos[0]

    def narrowed(urdf):
        return re.sub('lower="[^"]*" upper="[^"]*"', f'lower="{first - 0.15}" upper="{first + 0.15}"', urdf, count=1)

    rig = rig_of("crisp", edit_urdf=narrowed, prove_setup=False)
    rig.start(true_skill("pour"))
    assert rig.finish() == "joint_limit" and "shoulder_pan_joint" in rig.controller.outcome.message
    rig.run(0.5)
    assert 0.03 < abs(rig.trial.arm.data.qpos[0] - first) < 0.15


def test_the_arm_stops_before_it_is_outstretched(true_skill):
    rig = rig_of("ur", workspace_max=(2.0, 2.0, 2.0), prove_setup=False)
    rig.trial.cell.place("cup", pose_from(None, (0.6, 0, 0.5)) @ rig.trial.layout.master_to_world)
    rig.run(0.2)
    rig.start(true_skill("pour"))
    assert rig.finish() in ("singular", "joint_limit")
    assert min(rig.step() is None or rig.trial.arm.data.qpos[2] for _ in range(700)) > 0.02


def test_an_elbow_that_wanders_stops_the_goal(true_skill):
    rig = rig_of("fr3", told={"nullspace.stiffness": 0.0}, prove_setup=False)
    arm, cycle, direction = rig.trial.arm, rig.driver.cycle, np.eye(7)[0]

    def push_the_elbow():
        cycle()
        idle = np.linalg.svd(arm.jacobian)[2][-1]
        direction[:] = idle * np.sign(idle @ direction)
        arm.torques = arm.torques - 1.6 * direction

    rig.driver.cycle = push_the_elbow
    rig.start(true_skill("pour"), 0.3)
    assert rig.finish(8) == "wandering"
