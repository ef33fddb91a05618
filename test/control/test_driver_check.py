"""Drivers that are set up wrongly, on the MuJoCo arms."""

from functools import partial

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support.arms import Mistaken, assert_within_limits, follow, rig_of, turned

from kvil_ros.geometry.fit import lengths
from kvil_ros.geometry.rigid import rotation_from
from kvil_ros.sim.drivers import Crisp


def about_the_origin(arm):
    return np.block([[np.eye(3), np.zeros((3, 3))], [np.cross(arm.state()[:3], np.eye(3)), np.eye(3)]])


@pytest.mark.parametrize(
    ("mistake", "advice"),
    [
        (turned(rotation_from([0, 0, np.pi])), "180 degrees about z from base_frame, as a UR's"),
        (turned(rotation_from([0, 0, np.pi / 2])), " 90 degrees"),
        (lambda arm: turned(arm.tool_to_world[:3, :3]), "set wrench_frame to tool"),
        (about_the_origin, "set wrench_frame to base_origin"),
        (-np.eye(6), "the wrench with the opposite sign"),
        (np.zeros((6, 6)), "does not answer"),
    ],
)
def test_a_mistake_is_named_before_the_arm_has_moved_5_mm(true_skill, mistake, advice):
    rig = rig_of(seed=1, driver=partial(Mistaken, mistake=mistake))
    start = rig.trial.arm.state()[:3]
    follow(rig, true_skill("pour"), afterwards=0.3)
    assert rig.controller.outcome.cause == "refused" and advice in rig.controller.outcome.message
    assert lengths(rig.trial.arm.state()[:3] - start) < 0.005 and not rig.controller.driver_checked


@pytest.mark.parametrize(("preset", "task"), [("generic", "insert"), ("fr3", "press")])
def test_a_right_set_up_is_checked_within_3_mm_and_only_once(true_skill, preset, task):
    rig = rig_of(preset, task, 1)
    controller, start = rig.controller, rig.trial.arm.state()[:3]
    rig.executor.start(rig.executor.planner(true_skill(task))())
    while controller.checking_driver:
        rig.step()
        assert lengths(rig.trial.arm.state()[:3] - start) < 0.003
    assert controller.driver_checked
    controller.stop("stopped", "")
    rig.run(0.3)
    rig.executor.start(rig.executor.planner(true_skill(task))())
    assert not controller.checking_driver


@pytest.mark.parametrize(("task", "seed"), [("hang", 5015), ("pour", 17)])
def test_an_arm_that_creeps_under_its_load_is_not_taken_for_one_with_wrong_axes(true_skill, task, seed):
    rig = rig_of(task=task, seed=seed)  # postures in which the payload's error just overcomes the wrist's friction
    rig.start(true_skill(task))
    assert rig.controller.driver_checked


@pytest.mark.parametrize(
    ("local", "world_aligned", "frame"), [(True, False, "tool"), (False, True, "base"), (False, False, "base_origin")]
)
def test_every_version_of_crisp_gets_its_own_frame(true_skill, local, world_aligned, frame):
    driver = partial(Crisp, springs=False, world_aligned=world_aligned)
    rig = rig_of("crisp", driver=driver, told={"use_local_jacobian": local})
    rig.start(true_skill("pour"))
    assert rig.controller.driver_checked and rig.controller.wrench_frame == frame


def test_fzis_own_twist_is_refused(true_skill):
    rig = rig_of("fzi_force")
    rig.wire = lambda state: state[:7] + rig.driver.twist.tolist()
    rig.start(true_skill("pour"))
    assert "leave twist_topic empty" in rig.controller.outcome.message


def test_stiff_gains_are_refused_on_a_slow_link(true_skill):
    rig = rig_of(driver=partial(Mistaken, mistake=2 * np.eye(6), delay=12))
    rig.start(true_skill("pour"))
    assert rig.controller.outcome.cause == "refused" and "lower damping" in rig.controller.outcome.message


def test_a_stop_during_the_check_ends_all_feedback_and_keeps_carrying_a_load(true_skill):
    rig = rig_of()
    rig.trial.arm.payload_error, height = 0.8, rig.trial.arm.state()[2]
    rig.executor.start(rig.executor.planner(true_skill("pour"))())
    rig.run(0.8)
    assert rig.controller.checking_driver
    rig.controller.stop("stopped", "")
    wrenches = rig.run(1)
    assert rig.controller.mode == "limp" and np.ptp(wrenches, axis=0).max() == 0
    assert abs(rig.trial.arm.state()[2] - height) < 0.01
    rig.trial.arm.payload_error = 0.0  # somebody takes it
    assert not rig.run(1)[-1].any()


signs = st.sampled_from([1.0, 1.0, -1.0])


@settings(max_examples=15)
@given(
    turn=st.just((0, 0, 0)) | st.tuples(*[st.floats(-1.8, 1.8)] * 3),
    signs=st.just((1, 1)) | st.tuples(signs, signs),
    gain=st.floats(-1.6, 1.6).map(np.exp),
    delay=st.integers(0, 18),  # besides the arm's own 2 ms
    payload_error=st.floats(-0.12, 0.12),  # as much as friction holds: with more, the arm would not float to begin with
    seed=st.integers(0, 3),
)
@pytest.mark.long
def test_no_mistake_takes_the_tool_30_mm_from_its_path(true_skill, turn, signs, gain, delay, payload_error, seed):
    mistake = gain * np.kron(np.diag(signs), rotation_from(turn))
    rig = rig_of(seed=seed, driver=partial(Mistaken, mistake=mistake, delay=delay))
    rig.trial.arm.payload_error = payload_error
    wrenches, strayed = follow(rig, true_skill("pour"))
    assert strayed < 0.03
    assert_within_limits(wrenches)
