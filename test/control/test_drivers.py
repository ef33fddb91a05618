import numpy as np
import pinocchio
import pytest
from support.rig import Rig

from kvil_ros import KvilError
from kvil_ros.control.conventions import express
from kvil_ros.control.drivers import DriverFacts, Link, facts_of
from kvil_ros.control.kinematics import Kinematics
from kvil_ros.control.settings import WRENCH_FRAMES
from kvil_ros.geometry.rigid import pose_from_quaternion
from kvil_ros.ros.bringup import graph
from kvil_ros.sim.in_gripper import HeldTrial
from kvil_ros.sim.tasks.judge import passed
from kvil_ros.sim.urdf import joint_names, urdf_of


@pytest.fixture
def trial():
    return HeldTrial("pour", 0)


def read(kinematics, trial):
    data = trial.cell.data
    return kinematics.state(
        ["finger", *joint_names(trial.cell.model)[::-1]], [0, *data.qpos[::-1]], [0, *data.qvel[::-1]]
    )


def test_joint_states_in_any_order_give_the_simulators_state(trial):
    trial.arm.wrench = np.array([20.0, -15, 25, 1, 2, -1])
    for _ in range(100):
        trial.arm.step()
    endless_wrist = '"continuous"'.join(urdf_of(trial.cell.model, trial.arm.robot).rsplit('"revolute"', 1))
    kinematics = Kinematics(endless_wrist, "base_link", "tool0")
    state, truth = np.array(read(kinematics, trial)), trial.arm.state()
    np.testing.assert_allclose(pose_from_quaternion(state[:3], state[3:7]), trial.arm.tool_to_world, atol=1e-6)
    np.testing.assert_allclose(state[7:], truth[7:], atol=1e-6)
    assert kinematics.state(["finger"], [0.0], [0.0]) is None
    with pytest.raises(KvilError, match="velocity"):
        kinematics.state(joint_names(trial.cell.model), [0.0] * 6, [])
    with pytest.raises(KvilError, match="did you mean 'tool0'"):
        Kinematics(urdf_of(trial.cell.model, trial.arm.robot), "base_link", "tool")


def test_the_gravity_term_carries_an_arm_whose_driver_does_not(trial, true_skill):
    kinematics, rig, step = (
        Kinematics(urdf_of(trial.cell.model, trial.arm.robot), "base_link", "tool0"),
        Rig(trial),
        trial.arm.step,
    )
    rig.wire = lambda _: read(kinematics, trial)
    rig.run(0.2)
    rig.start(true_skill("pour"))

    def step_with_gravity():
        trial.arm.wrench = trial.arm.wrench + kinematics.gravity_wrench()
        step()

    trial.arm.compensates_gravity, trial.arm.step = False, step_with_gravity
    assert rig.finish() == "done" and passed(trial.score())


def test_the_gravity_term_is_bounded_when_outstretched(trial):
    kinematics = Kinematics(urdf_of(trial.cell.model, trial.arm.robot), "base_link", "tool0")
    for elbow in np.geomspace(1e-9, 0.3, 20):
        kinematics.state(joint_names(trial.cell.model), [0, -0.3, elbow, 0, elbow, 0], [0.0] * 6)
        assert np.abs(kinematics.gravity_wrench()).max() < 400


@pytest.mark.parametrize(
    ("frame", "jacobian"), [("base", "LOCAL_WORLD_ALIGNED"), ("tool", "LOCAL"), ("base_origin", "WORLD")]
)
def test_each_drivers_wrench_gives_the_same_joint_torques(trial, frame, jacobian):
    """Each driver multiplies the wrench by its own kind of Jacobian."""
    model = pinocchio.buildModelFromXML(urdf_of(trial.cell.model, trial.arm.robot))
    position = trial.cell.data.qpos.copy()

    def torques(kind, wrench):
        return wrench @ pinocchio.computeFrameJacobian(
            model, model.createData(), position, model.getFrameId("tool0"), getattr(pinocchio, kind)
        )

    wrench, sent = np.array([3.0, -5, 7, 0.2, 0.4, -0.1]), np.zeros(6)
    express(wrench, trial.arm.state(), WRENCH_FRAMES.index(frame), sent)
    np.testing.assert_allclose(torques(jacobian, sent), torques("LOCAL_WORLD_ALIGNED", wrench), atol=1e-5)


@pytest.mark.parametrize(
    ("told", "link", "complaint"),
    [
        ({"use_local_jacobian": True}, {"wrench_frame": "base_origin"}, "is true, so set wrench_frame to tool"),
        ({"hand_frame_control": False}, {"wrench_frame": "tool"}, "is false, so set wrench_frame to base"),
        ({"use_local_jacobian": True, "end_effector_frame": "flange"}, {}, "'flange', and tool_frame is 'tool0'"),
        ({"robot_base_link": "base"}, {}, "'base', and base_frame is 'base_link'"),
        ({"task.k_rot_x": 30.0}, {}, "own spring would fight"),
        ({"nullspace.stiffness": 0.0}, {"joint_count": 7}, "hold the elbow"),
        ({"nullspace.stiffness": 4.0, "nullspace.damping": -1.0}, {"joint_count": 7}, "literally: set it to 4.0"),
    ],
)
def test_a_drivers_parameters_that_contradict_ours_are_named(told, link, complaint):
    with pytest.raises(KvilError, match=complaint):
        facts_of(told, Link(**{"wrench_frame": "auto", "base_frame": "base_link", "tool_frame": "tool0"} | link))


def test_moments_about_the_base_suit_any_tool():
    told = {"use_local_jacobian": False, "end_effector_frame": "flange"}
    assert facts_of(told, Link("auto", "base_link", "tool0")) == DriverFacts(("base_origin",))


@pytest.mark.parametrize(
    ("controller", "watchdog", "heard", "sent"),
    [
        ("/NS_1/target_wrench", None, "kvil/wrench", "/NS_1/target_wrench"),
        ("/NS_1/target_wrench", "/NS_1/target_wrench", "kvil/wrench", "/NS_1/target_wrench"),
        ("mine", "/NS_1/target_wrench", "mine", "/NS_1/target_wrench"),
    ],
)
def test_the_relay_follows_a_changed_wrench_topic(tmp_path, controller, watchdog, heard, sent):
    text = f"/**/kvil_controller: {{ros__parameters: {{wrench_topic: {controller}}}}}\n"
    text += f"/**/kvil_watchdog: {{ros__parameters: {{wrench_topic: {watchdog}}}}}\n" if watchdog else ""
    (tmp_path / "p.yaml").write_text(text)
    ours, guard = (
        s.parameters for s in graph.nodes("robot", {"arm": "crisp", "side": "arm", "params": str(tmp_path / "p.yaml")})
    )
    assert (ours["wrench_topic"], guard["relay_from"], guard["wrench_topic"]) == (heard, heard, sent)
