"""The compiled following of the scene, against NumPy's geometry."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.synthetic import board, scene, tipping

import kvil_ros as kvil
from kvil_ros.control import scene as following
from kvil_ros.control.settings import ControlSettings
from kvil_ros.geometry.rigid import pose_from, pose_from_quaternion, quaternion_of, rotation_from, transform
from kvil_ros.planning.skill_motion import make_plan

AT_ORIGIN = [0.0] * 6 + [1.0] + [0.0] * 6


@pytest.fixture(scope="module")
def plan():
    return make_plan(
        kvil.learn(tipping(0)), "tool", {"board": board()}, scene(0).points["tool"][0], np.eye(4), ControlSettings()
    )


def follower_of(plan):
    records = plan.records.copy()
    return following.SceneFollower(plan, records), records[-1]


def pose_of(numbers):
    return pose_from_quaternion(numbers[:3], numbers[3:])


@given(st.tuples(*[st.floats(-0.3, 0.3)] * 3), st.tuples(*[st.floats(0.02, 0.04)] * 3))
def test_the_frame_moves_with_the_master(plan, turn, shift):
    follower, record = follower_of(plan)
    origin = record["frame"][:3]
    motion = pose_from(rotation_from(turn), origin + shift) @ pose_from(None, -origin)
    assert follower.see_master("board", transform(motion, plan.masters["board"]), 0, True)
    np.testing.assert_allclose(pose_of(record["seen_frame"]), motion @ pose_of(record["frame"]), atol=1e-9)


def test_noise_a_flip_a_leap_and_nonsense_move_no_frame(plan):
    follower, record = follower_of(plan)
    origin = record["frame"][:3]
    flipped = (plan.masters["board"] - origin) @ rotation_from([0, 0, np.pi]) + origin
    assert follower.see_master("board", plan.masters["board"] + 0.001, 0, True) and follower.see_master(
        "board", plan.masters["board"] + 0.02, 0, False
    )
    for points in (
        flipped,
        plan.masters["board"] + 0.1,
        plan.masters["board"][1:],
        plan.masters["board"] * np.nan,
        plan.masters["board"] + 1e300,
    ):
        assert not follower.see_master("board", points, 0, True)
    assert (record["seen_frame"] == record["frame"]).all()


def test_a_slip_is_measured_in_the_tools_frame(plan):
    follower, record = follower_of(plan)
    tool = pose_from(rotation_from([0.3, -1, 2]), [0.1, 0.2, 0.3])
    state = [*tool[:3, 3], *quaternion_of(tool), *[0.0] * 6]
    assert all(follower.see_slave(transform(tool, plan.held + 0.01), state, time, 0) for time in (0.0, 0.4))
    partly = transform(tool, plan.held + 0.015)
    partly[plan.stages[-1].constraints[1].keypoint] = np.nan
    assert all(follower.see_slave(partly, state, time, 0) for time in (0.5, 1.0))
    assert not any(follower.see_slave(transform(tool, plan.held + 0.04), state, time, 0) for time in (1.5, 2.0))
    np.testing.assert_allclose(record["seen_offsets"][:2], record["offsets"][:2] + 0.01)


def test_sights_that_disagree_are_no_slip(plan):
    follower, record = follower_of(plan)
    for index, error in enumerate((0.005, 0.012, 0.02, 0.02, 0.01, -0.01)):
        assert follower.see_slave(plan.held + (0, 0, error), AT_ORIGIN, 0.2 * index, 0)
    assert (record["seen_offsets"] == record["offsets"]).all()


@pytest.mark.parametrize("share, steers", [(0.6, True), (0.8, False)])
def test_where_the_slave_may_touch_the_master_sights_are_believed_but_steer_nothing(plan, share, steers):
    follower, record = follower_of(plan)
    record["blind"], record["share"], last = 0.3, share, len(plan.stages) - 1
    assert follower.see_master("board", plan.masters["board"] + 0.01, last, True)
    assert all(follower.see_slave(plan.held + 0.01, AT_ORIGIN, time, last) for time in (0.0, 0.4))
    assert (record["seen_frame"] != record["frame"]).any() == steers
    assert (record["seen_offsets"] != record["offsets"]).any() == steers
    assert not follower.see_slave(plan.held + 0.04, AT_ORIGIN, 0.8, last)


def test_no_kind_of_array_is_compiled_for_during_a_goal(plan):
    following.compile_following()
    follower, _ = follower_of(plan)
    for kind in (np.float32, np.asfortranarray, lambda points: np.broadcast_to(points, points.shape)):
        assert follower.see_master("board", kind(plan.masters["board"]), 0, True) and follower.see_slave(
            kind(plan.held), AT_ORIGIN, 0, 0
        )
    compiled = (following._follow_master, following._keypoints_in_tool, following._farthest)
    assert [len(function.signatures) for function in compiled] == [1, 1, 1]
