from types import SimpleNamespace as Message

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import pdist
from support.synthetic import board, tool, viewpoint

from kvil_ros.geometry import fit, rigid
from kvil_ros.geometry.camera import Camera
from kvil_ros.geometry.tree import TransformTree

poses = st.integers(0, 2**31).map(lambda seed: viewpoint(np.random.default_rng(seed)))


@given(poses, poses)
def test_poses_form_a_group_that_acts_on_points(a, b):
    np.testing.assert_allclose(a @ rigid.invert(a), np.eye(4), atol=1e-12)
    np.testing.assert_allclose(
        rigid.transform(a @ b, tool()), rigid.transform(a, rigid.transform(b, tool())), atol=1e-12
    )


@given(poses)
def test_a_robust_fit_ignores_hidden_and_wrong_points(pose):
    target = rigid.transform(pose, tool())
    target[::7] = np.nan
    target[::5] += 0.2
    np.testing.assert_allclose(fit.fit_pose_robustly(tool(), target, rounds=6), pose, atol=1e-4)


def test_planar_points_are_never_turned_over():
    flat = tool() * (1, 1, 0)
    assert fit.fit_pose(flat, flat * (1, -1, 1))[2, 2] == pytest.approx(1)


def test_diameter_is_close_to_the_exact_one():
    assert fit.diameter(board()) == pytest.approx(pdist(board()).max(), rel=0.02)


def test_projection_undoes_lifting_at_any_size():
    camera = Camera(640, 480, 600, 610, 322, 238)
    point = camera.lift(np.array([100.0, 50.0]), np.array(0.8))
    np.testing.assert_allclose(camera.project(point), (100, 50))
    np.testing.assert_allclose(camera.resized(320, 240).project(point), (49.75, 24.75))


def link(parent, child, time, x, w=1.0):
    transform = Message(translation=Message(x=x, y=0.0, z=0.0), rotation=Message(x=0.0, y=0.0, z=0.0, w=w))
    return Message(
        header=Message(frame_id=parent, stamp=Message(sec=time, nanosec=0)), child_frame_id=child, transform=transform
    )


def test_the_tree_interpolates_across_branches_and_does_not_extrapolate():
    tree = TransformTree()
    tree.add([link("world", "base", 0, 1.0), link("/wrist", "camera", 0, 0.1)], static=True)
    tree.add(
        [link("world", "wrist", 10, 2.0), link("world", "wrist", 12, 4.0, w=-1.0), link("world", "wrist", 11, np.nan)],
        static=False,
    )
    np.testing.assert_allclose(tree.lookup("base", "camera", 11.0), rigid.pose_from(None, (2.1, 0, 0)), atol=1e-12)
    assert tree.lookup("base", "camera", 13.0) is None
    assert tree.lookup("base", "elsewhere", 11.0) is None
