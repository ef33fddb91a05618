"""The control law on an ideal arm."""

from dataclasses import replace

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation
from support.synthetic import SPOT, TIP, board, demonstration, scene, tipping, tool, touching, viewpoint

import kvil_ros as kvil
from kvil_ros.control import algebra
from kvil_ros.geometry.fit import fit_pose, lengths
from kvil_ros.geometry.rigid import rotation_from, rotation_vector_of, transform

turns = st.tuples(*[st.floats(-1.7, 1.7)] * 3)


@given(turns, turns)
def test_quaternion_algebra_agrees_with_scipy(a, b):
    start = tuple(Rotation.from_rotvec(a).as_quat())
    end = algebra.turned(start, b)
    np.testing.assert_allclose(
        algebra.rotate(end, a), (Rotation.from_rotvec(b) * Rotation.from_rotvec(a)).apply(a), atol=1e-9
    )
    for sign in (1, -1):
        np.testing.assert_allclose(algebra.turn_between(start, tuple(sign * q for q in end)), b, atol=1e-9)


def bigger(factor, rotation=None):
    points = scene(0, rotation).points
    return kvil.Tracks(
        np.zeros(1), points | {"tool": points["tool"][:, [TIP]] + factor * (points["tool"] - points["tool"][:, [TIP]])}
    )


def miss(skill, where, **settings):
    return lengths(kvil.rollout(skill, where, settings).points["tool"][-1, TIP] - SPOT)


def test_a_rollout_starts_at_the_scene_is_rigid_and_keeps_the_speed_limit():
    moved = kvil.rollout(kvil.learn(tipping(0)), scene(0), {"max_speed": 0.1})
    path = moved.points["tool"]
    np.testing.assert_array_equal(path[0], scene(0).points["tool"][0])
    np.testing.assert_allclose(transform(fit_pose(path[0], path[-1]), path[0]), path[-1], atol=1e-9)
    assert (lengths(np.diff(path[:, TIP], axis=0)) / np.diff(moved.time)).max() < 0.101
    assert (moved.points["board"] == board()).all()


def test_the_scenes_frame_changes_nothing():
    skill, view = kvil.learn(tipping(0)), viewpoint(np.random.default_rng(0))
    turned = replace(scene(0), points={name: transform(view, points) for name, points in scene(0).points.items()})
    np.testing.assert_allclose(
        kvil.rollout(skill, turned).points["tool"][-1],
        transform(view, kvil.rollout(skill, scene(0)).points["tool"][-1]),
        atol=1e-4,
    )


def test_priority_protects_the_point_constraint_from_a_curve_of_another_size():
    skill = kvil.learn(tipping(0, 11))
    assert miss(skill, bigger(1.3)) < 0.002
    assert miss(skill, bigger(1.3), priority=False) > 0.02


def test_one_shot_stiffness_is_ten_to_two_to_one():
    skill = kvil.learn([demonstration(np.random.default_rng(0), np.eye(3), SPOT)])
    constraints = skill.stages["tool"][0].constraints
    for settings, weights in (({}, (10, 2, 1)), ({"priority": False}, (1, 1, 1))):
        end = kvil.rollout(skill, bigger(1.3), settings).points["tool"][-1]
        indices = [constraint.keypoint for constraint in constraints]
        stretches = end[indices] - (tool()[indices] + SPOT)
        assert lengths(np.average(stretches, 0, weights)) < 0.003 < 0.01 < lengths(stretches).max()


def test_density_brings_the_tilt_into_the_demonstrated_range():
    skill, far = kvil.learn(tipping(0)), scene(0, rotation_from([0, 1.4, 0]))

    def tilt(**settings):
        return rotation_vector_of(fit_pose(tool(), kvil.rollout(skill, far, settings).points["tool"][-1]))[1]

    assert abs(tilt()) < 0.5 and tilt(density=False) > 1


def test_the_papers_spring_to_the_start_leaves_a_steady_error():
    skill = kvil.learn(touching(0))
    assert miss(skill, scene(0)) < 0.002 and miss(skill, scene(0), start_stiffness=20) > 0.01
