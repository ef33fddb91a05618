import numpy as np
import pytest
from support.synthetic import board, tool

from kvil_ros.geometry.rigid import pose_from, rotation_from, transform
from kvil_ros.skill.density import Density
from kvil_ros.skill.frames import completed, local_frames
from kvil_ros.skill.manifold import Manifold
from kvil_ros.skill.posture import Posture
from kvil_ros.skill.primitive import Primitive

PHASE = np.linspace(0, 1, 51)


@pytest.mark.parametrize("dimension", [0, 1, 2])
def test_flat_manifolds_reach_beyond_their_grid(dimension):
    manifold, point = Manifold.flat(np.array([1.0, 2, 3]), np.eye(3)[:dimension]), np.array([[-7.0, 9, 5]])
    np.testing.assert_allclose(manifold.nearest(point)[0], [*point[0, :dimension], *(1, 2, 3)[dimension:]], atol=1e-9)
    assert np.abs(manifold.normals(point[0])[:, :dimension]).sum() < 1e-9


def test_projection_onto_a_curve_is_radial():
    angles = np.linspace(0, 2, 129)
    circle = Manifold(np.c_[np.cos(angles), np.sin(angles), 0 * angles][:, None])
    points = np.array([[0.6 * np.cos(0.7), 0.6 * np.sin(0.7), 0.3], [1.5 * np.cos(1.2), 1.5 * np.sin(1.2), 0]])
    np.testing.assert_allclose(circle.distances(points), 0.5, atol=1e-3)


def test_the_density_is_highest_among_the_targets():
    density = Density.of(
        Manifold.flat(np.zeros(3), np.eye(3)[:1]), np.array([[0.0, 0.01, 0], [0.02, 0, 0], [0.04, 0, 0]])
    )
    np.testing.assert_allclose(density.centre, (0.02, 0, 0), atol=1e-9)
    assert density(density.centre) > 10 * density(np.array([0.08, 0, 0]))


@pytest.fixture
def arcs():
    return Primitive.fit(
        np.array([np.c_[0.3 * PHASE, 0 * PHASE, height * np.sin(np.pi * PHASE)] for height in (0.08, 0.12)])
    )


def test_a_primitive_keeps_its_shape_between_a_new_start_and_goal(arcs):
    path = arcs.path(PHASE, np.array([0, 1.0, 0]), np.array([0.5, 1.2, 0]))
    np.testing.assert_allclose(path, np.c_[0.5 * PHASE, 1 + 0.2 * PHASE, 0.1 * np.sin(np.pi * PHASE)], atol=2e-3)


def test_a_near_start_gets_a_smaller_detour(arcs):
    assert arcs.path(PHASE, np.zeros(3), np.array([0.03, 0, 0]))[:, 2].max() == pytest.approx(0.02, abs=0.002)


def test_a_frame_follows_its_part_when_the_object_is_stretched():
    pose, corner = pose_from(rotation_from([0.3, -1, 2]), (1, 2, 3)), int(board().sum(1).argmax())
    instance = transform(pose, board() * (1.4, 0.9, 1))
    frame = local_frames(board(), instance, np.array([corner]))[0]
    np.testing.assert_allclose(frame, pose_from(pose[:3, :3], instance[corner]), atol=5e-3)


def test_hidden_points_are_placed_by_the_visible_ones():
    instance = 1.2 * tool() + 1
    hidden = np.where(np.arange(300)[:, None] < 60, np.nan, instance)
    assert np.abs(completed(tool(), hidden) - instance).max() < 0.002


def test_a_posture_keeps_a_tilt_near_the_middle_and_removes_a_lean():
    posture = Posture.of(rotation_from(np.outer([-0.5, 0, 0.5], [0, 1, 0])))
    assert posture.twist == pytest.approx(0.5) and posture.wobble < 1e-9
    np.testing.assert_allclose(
        posture.nearest(rotation_from([0.3, 0, 0]) @ rotation_from([0, 0.4, 0])), rotation_from([0, 0.1, 0]), atol=1e-6
    )
