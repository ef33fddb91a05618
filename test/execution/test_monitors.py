"""How far a load has slid at the fingers, for given tracks."""

import numpy as np
import pytest

from kvil_ros.execution.monitors import slide_at
from kvil_ros.geometry.rigid import rotation_from

RNG = np.random.default_rng(0)
SHAFT, HEAD = RNG.uniform(-1, 1, (2, 500, 3)) * np.array([[[0.007, 0.007, 0.15]], [[0.025, 0.007, 0.03]]])
STICK, EDGE = np.vstack([SHAFT, HEAD + (0, 0, 0.18)]), np.array([0.025, 0, 0.18])


def test_a_stick_has_slid_if_it_has_moved_and_not_if_its_track_has_spun():
    assert slide_at(EDGE, STICK, STICK @ rotation_from([0, 0, 0.8]).T) < 0.003
    slid = STICK - (0, 0, 0.02)
    slid[::3] = np.nan
    assert slide_at(EDGE, STICK, slid) == pytest.approx(0.02)


def test_a_bulky_load_that_swings_about_the_fingers_has_not_slid():
    box = RNG.uniform(0, 0.1, (300, 3))
    box[0] = corner = np.zeros(3)
    assert slide_at(corner, box, box @ rotation_from([0.4, 0, 0]).T) == 0
    assert slide_at(corner, box, box + (0.015, 0, 0)) == pytest.approx(0.015)
