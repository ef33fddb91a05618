import numpy as np
import pinocchio
import pytest
from support.urdf import joint_names, urdf_of

from kvil_ros import KvilError
from kvil_ros.control.drivers import express
from kvil_ros.control.kinematics import Kinematics
from kvil_ros.control.settings import WRENCH_FRAMES
from kvil_ros.geometry.rigid import pose_from_quaternion
from kvil_ros.nodes import graph
from kvil_ros.sim.trial import Trial, passed
from kvil_ros.trials import Rig

pytestmark = pytest.mark.filterwarnings("ignore:Gimbal lock")


@pytest.fixture
def trial():
    return Trial("pour", 0)


def read(kinematics, trial):
    data = trial.cell.data
    return kinematics.state(
        ["finger", *joint_names(trial.cell.model)[::-1]], [0, *data.qpos[::-1]], [0, *data.qvel[::-1]]
    )


def test_joint_states_in_any_order_give_the_simulators_state(trial):
    trial.arm.wrench = np.array([20.0, -15, 25, 1, 2, -1])
    for _ in range(100):
        trial.arm.step()
    kinematics = Kinematics(urdf_of(trial.cell.model), "base_link", "tool")
    state, truth = np.array(read(kinematics, trial)), trial.arm.state()
    np.testing.assert_allclose(pose_from_quaternion(state[:3], state[3:7]), trial.arm.tool_to_world, atol=1e-6)
    np.testing.assert_allclose(state[7:], truth[7:], atol=1e-6)
    assert kinematics.state(["finger"], [0.0], [0.0]) is None
    with pytest.raises(KvilError, match="velocity"):
        kinematics.state(joint_names(trial.cell.model), [0.0] * 6, [])
    with pytest.raises(KvilError, match="did you mean 'tool'"):
        Kinematics(urdf_of(trial.cell.model), "base_link", "tool0")


def test_the_gravity_term_carries_an_arm_whose_driver_does_not(trial, true_skill):
    kinematics, rig, step = Kinematics(urdf_of(trial.cell.model), "base_link", "tool"), Rig(trial), trial.arm.step
    rig.wire = lambda _: read(kinematics, trial)
    rig.run(0.2)
    rig.start(true_skill("pour"))

    def step_with_gravity():
        trial.arm.wrench = trial.arm.wrench + kinematics.gravity_wrench()
        step()

    trial.arm.compensates_gravity, trial.arm.step = False, step_with_gravity
    assert rig.finish() == "done" and passed(trial.score())


def test_the_gravity_term_is_bounded_when_outstretched(trial):
    kinematics = Kinematics(urdf_of(trial.cell.model), "base_link", "tool")
    for elbow in np.geomspace(1e-9, 0.3, 20):
        kinematics.state(joint_names(trial.cell.model), [0, -0.3, elbow, 0, elbow, 0], [0.0] * 6)
        assert np.abs(kinematics.gravity_wrench()).max() < 400


@pytest.mark.parametrize(
    ("arm", "jacobian"), [("generic", "LOCAL_WORLD_ALIGNED"), ("fzi_force", "LOCAL"), ("crisp", "WORLD")]
)
def test_each_drivers_wrench_gives_the_same_joint_torques(trial, arm, jacobian):
    """Each driver multiplies the wrench by its own kind of Jacobian."""
    model = pinocchio.buildModelFromXML(urdf_of(trial.cell.model))
    angles = trial.cell.data.qpos
    position = np.r_[angles[:5], np.cos(angles[5]), np.sin(angles[5])]

    def torques(kind, wrench):
        return wrench @ pinocchio.computeFrameJacobian(
            model, model.createData(), position, model.getFrameId("tool"), getattr(pinocchio, kind)
        )

    frame = graph.nodes("robot", {"arm": arm, "side": "arm"})[0].parameters["wrench_frame"]
    wrench, sent = np.array([3.0, -5, 7, 0.2, 0.4, -0.1]), np.zeros(6)
    express(wrench, trial.arm.state(), WRENCH_FRAMES.index(frame), sent)
    np.testing.assert_allclose(torques(jacobian, sent), torques("LOCAL_WORLD_ALIGNED", wrench), atol=1e-5)
