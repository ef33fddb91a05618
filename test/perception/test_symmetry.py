"""What a shape's symmetry says of its heading, and of how others of its kind may differ."""

from types import SimpleNamespace

import numpy as np
import pytest

from kvil_ros.geometry.fit import farthest_points
from kvil_ros.geometry.rigid import pose_from, rotation_from
from kvil_ros.perception.models.instance import Instance
from kvil_ros.perception.models.shape import smooth_modes
from kvil_ros.perception.models.shape_model import ShapeModel
from kvil_ros.perception.models.symmetry import mostly_symmetric
from kvil_ros.perception.registration.ambiguity import differs
from kvil_ros.perception.registration.icp import Fit


def spread(points):
    return points[farthest_points(points, 3000)]


def mug(reach):
    """Its handle reaches so many metres beyond its wall, along x."""
    angles, heights = np.random.default_rng(0).uniform((0, -0.04), (2 * np.pi, 0.04), (10_000, 2)).T
    arc = np.linspace(-np.pi / 2, np.pi / 2, 200)
    handle = np.c_[0.04 + reach * np.cos(arc), 0 * arc, 0.025 * np.sin(arc)]
    return spread(np.vstack([np.c_[0.04 * np.cos(angles), 0.04 * np.sin(angles), heights], handle]))


def box():
    points = np.random.default_rng(0).uniform(-1, 1, (10_000, 3))
    return spread(points / np.abs(points).max(1, keepdims=True) * (0.1, 0.05, 0.03))


def is_another_answer(points, heading):
    instance = Instance(points, np.tile([0, 0, 1.0], (3000, 1)), np.zeros((3000, 3), np.uint8), tracked=points[:300])
    model = ShapeModel.of_instance(instance, False)
    fits = [Fit.guess(model, pose_from(rotation_from([0, 0, angle]), (0, 0, 0.6))) for angle in (0, heading)]
    return differs(*(SimpleNamespace(fit=fit, body=fit.body()) for fit in fits))


@pytest.mark.parametrize("reach", [0.018, 0.04])
def test_a_mug_is_another_answer_when_turned_however_small_its_handle(reach):
    assert is_another_answer(mug(reach), np.pi) and not is_another_answer(mug(reach), 0.05)


def test_a_box_is_the_same_end_for_end():
    assert is_another_answer(box(), np.pi / 2) and not is_another_answer(box(), np.pi)


def test_the_two_sides_of_a_symmetric_shape_bend_together():
    points = mug(0.04) @ rotation_from([0, 0, 0.5]).T
    across = rotation_from([0, 0, 0.5])[:, 1]
    sides = [np.linalg.norm(points - side * 0.04 * across, axis=1).argmin() for side in (-1, 1)]
    modes = smooth_modes(points, False, 0.0, 0.02, 12)
    before, after = (np.corrcoef(across @ one[sides])[0, 1] for one in (modes, mostly_symmetric(points, modes)))
    assert before > -0.2 and after < -0.6


def test_a_lopsided_shape_keeps_its_modes():
    points = box()
    points = points + np.outer(points[:, 2], (0.8, 0.8, 0))
    modes = smooth_modes(points, False, 0.1, 0.02, 12)
    assert np.array_equal(mostly_symmetric(points, modes), modes)
