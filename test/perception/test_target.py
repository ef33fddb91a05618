"""Which of two names a thing belongs to, when one is tracked on it and the other's search finds it."""

from types import SimpleNamespace

import numpy as np
import pytest

from kvil_ros.geometry.rigid import pose_from
from kvil_ros.perception.models.instance import Instance
from kvil_ros.perception.models.shape_model import ShapeModel
from kvil_ros.perception.registration.find import Find
from kvil_ros.perception.registration.icp import Fit
from kvil_ros.perception.tracking.target import Target

POINTS = np.random.default_rng(0).uniform(-0.1, 0.1, (1000, 3)) * (1, 1, 0)
SHEET = ShapeModel.of_instance(Instance(POINTS, 0 * POINTS + (0, 0, 1), 0 * POINTS, tracked=POINTS[:300]), False)


def metrics_at(height):
    fit = Fit.guess(SHEET, pose_from(None, (0, 0, height)))
    return SimpleNamespace(fit=fit, body=fit.body(), explained=(fit.tracked,), tolerance=0.005)


def target(first, last, is_carried):
    """A sheet that was first found at one height, and last tracked at another."""
    one, metrics = Target("sheet", SimpleNamespace(category=SHEET)), metrics_at(last)
    one.track = SimpleNamespace(fit=metrics.fit, metrics=metrics, recognition=1.0)
    one._first, one._grasp = metrics_at(first).fit, SimpleNamespace(carried=is_carried or None)
    return one


def find_at(height, recognition):
    return Find(metrics_at(height), np.s_[:, :], 0.9, recognition, True, region=object())


@pytest.mark.parametrize("is_held_too", [False, True])
def test_a_box_whose_track_has_jumped_onto_its_lid_gives_that_up(is_held_too):
    box, found = target(0.0, 0.05, is_held_too), find_at(0.05, 0.7)
    assert not box._claims(found, target(0.25, 0.1, True))
    assert box._claims(found, target(0.25, 0.1, False))


def test_a_lid_is_not_found_in_the_box_that_has_stayed_in_its_place():
    assert target(0.0, 0.0, False)._claims(find_at(0.0, 0.7), target(0.25, 0.1, True))


def test_a_box_is_not_found_in_the_lid_that_a_hand_has_brought_however_alike_they_look():
    box, found = target(0.0, 0.0, False), find_at(0.05, 1.0)
    assert target(0.25, 0.05, True)._claims(found, box) and not target(0.25, 0.05, False)._claims(found, box)
