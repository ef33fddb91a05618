"""The position output, on a stiff simulated arm with the lag of a UR."""

import numpy as np
import pytest
from support.arms import rig_of
from support.gripped_tasks import skill_of

from kvil_ros import KvilError
from kvil_ros.control.drivers import command_order
from kvil_ros.control.kinematics import Kinematics
from kvil_ros.control.servo import joint_speeds
from kvil_ros.geometry.fit import lengths
from kvil_ros.geometry.rigid import rotation_from
from kvil_ros.sim.tasks.judge import passed
from kvil_ros.sim.urdf import urdf_of


def commands_during(rig, seconds, each_step=lambda: None):
    commands = []
    for _ in range(round(1000 * seconds)):
        each_step()
        rig.step()
        commands.append(rig.controller.servo.command.copy())
    return np.array(commands)


def under_way(true_skill, **settings):
    rig = rig_of("position", **settings)
    rig.start(true_skill("pour"))
    rig.run(0.6)
    return rig


def meet_a_wall(rig, stiffness, sign):
    """Across the tool's way, 2 mm ahead. Returns the newtons on it in each step."""
    arm, forces = rig.trial.arm, []
    place, normal = arm.state()[:3], arm.state()[7:10] / lengths(arm.state()[7:10])
    rig.sensed = lambda: sign * rig.driver.sensed_wrench()[:3]

    def press():
        forces.append(stiffness * max((arm.state()[:3] - place) @ normal - 0.002, 0))
        arm.disturbance[:3] = -forces[-1] * normal

    commands_during(rig, 2.0, press)
    return np.array(forces)


@pytest.mark.parametrize("force_topic", ["wrench", ""], ids=["with a sensor", "without"])
def test_it_pours_within_the_limits_of_each_joint(true_skill, force_topic):
    rig = rig_of("position", force_topic=force_topic, max_joint_speed=0.3, max_joint_acceleration=4.0)
    rig.start(true_skill("pour"))
    commands = commands_during(rig, 3.0)
    assert rig.finish() == "done" and passed(rig.trial.score())
    assert 0.29 < np.abs(np.diff(commands, axis=0)).max() * 1e3 < 0.3001
    assert np.abs(np.diff(commands, 2, axis=0)).max() * 1e6 < 4.001


@pytest.mark.parametrize("stiffness", [3000.0, 30_000.0])
def test_it_stops_at_a_wall_and_eases_off(true_skill, stiffness):
    rig = under_way(true_skill, max_speed=0.04 if stiffness > 3000 else 0.15)
    forces = meet_a_wall(rig, stiffness, 1)
    assert rig.controller.outcome.cause == "contact" and 10 < forces.max() < 45 and forces[-500:].max() < 8


@pytest.mark.parametrize("stiffness", [3000.0, 30_000.0])
def test_a_sensor_with_the_other_sign_does_not_dig_in(true_skill, stiffness):
    rig = under_way(true_skill, max_speed=0.04 if stiffness > 3000 else 0.15)
    forces = meet_a_wall(rig, stiffness, -1)
    assert rig.controller.outcome.cause == "contact" and forces.max() < 100 and forces[-500:].max() < 40


def test_a_held_arm_yields_like_its_spring(true_skill):
    rig = under_way(true_skill)
    rig.controller.stop("done", "")
    rig.run(1.0)
    before, rig.trial.arm.disturbance[1] = rig.trial.arm.state()[:3], 16.0
    rig.run(1.2)
    assert rig.trial.arm.state()[:3] - before == pytest.approx((0, 15 / 5000, 0), abs=4e-4)


@pytest.mark.parametrize(("seconds", "cause"), [(0.3, "done"), (2.0, "blocked")])
def test_a_paused_arm_resumes_without_a_jump(true_skill, seconds, cause):
    rig = under_way(true_skill)
    arm, rig.driver.paused = rig.trial.arm, True
    rig.run(seconds)
    place, rig.driver.paused = arm.state()[:3], False
    rig.run(0.015)
    assert np.abs(arm.rates).max() < 0.3
    rig.run(1.0)
    assert rig.finish() == cause and (cause == "done" or lengths(arm.state()[:3] - place) < 0.005)


def test_the_speed_slider_sets_the_pace(true_skill):
    rig = under_way(true_skill)
    rig.controller.speed_scaling = 0.25
    rig.run(0.5)
    before, duration = rig.controller.progress, rig.controller.records["duration"].sum()
    rig.run(0.4)
    assert (rig.controller.progress - before) * duration == pytest.approx(0.1, abs=0.01)


def test_a_sensor_that_falls_silent_ends_the_goal(true_skill):
    rig = under_way(true_skill)
    rig.sensed = lambda: None
    assert rig.finish(0.2) == "stale_state"


def test_what_needs_touch_is_refused_without_a_sensor():
    with pytest.raises(KvilError, match="needs force_topic"):
        rig_of("position", force_topic="").start(skill_of("press"))


def test_differential_inverse_kinematics_is_exact_when_regular_and_bounded_when_singular():
    jacobian, twist = np.random.default_rng(0).normal(size=(6, 7)), ((0.1, 0.0, -0.2), (0.3, 0.1, 0.0))
    np.testing.assert_allclose(joint_speeds(jacobian, *twist), np.linalg.pinv(jacobian) @ np.ravel(twist), atol=1e-3)
    jacobian[0] *= 1e-9
    assert np.abs(joint_speeds(jacobian, *twist)).max() < 2


def test_the_order_of_a_command_is_the_controllers():
    assert command_order({"joints": ["c", "a", "b"], "interface_name": "position"}, ["a", "b", "c"]) == [2, 0, 1]


@pytest.mark.parametrize(
    ("told", "complaint"),
    [
        ({"joints": ["a", "b"], "interface_name": "velocity"}, "for its velocity"),
        ({"joints": ["a", "b", "finger"]}, "it drives a, b, finger"),
        ({}, "no parameter joints"),
    ],
)
def test_a_controller_that_would_misread_positions_is_refused(told, complaint):
    with pytest.raises(KvilError, match=complaint):
        command_order(told, ["a", "b"])


def test_a_sensors_frame_is_looked_up_in_the_urdf():
    arm, turn = rig_of().trial.arm, '<origin rpy="0 0 1.5707963"/>'
    links = "".join(
        f'<link name="{name}"/><joint name="{name}_joint" type="fixed"><parent link="{parent}"/><child link="{name}"/>'
        f"{turn}</joint>"
        for name, parent in (("sensor", "tool0"), ("turned_base", "base_link"))
    )
    kinematics = Kinematics(urdf_of(arm.model, arm.robot).replace("</robot>", f"{links}</robot>"), "base_link", "tool0")
    for name, in_tool in (("sensor", True), ("turned_base", False)):
        np.testing.assert_allclose(kinematics.axes_of(name)[0], rotation_from([0, 0, np.pi / 2]), atol=1e-6)
        assert kinematics.axes_of(name)[1] == in_tool
    assert kinematics.axes_of("tool0_controller") is None and kinematics.axes_of("forearm_link") is None
