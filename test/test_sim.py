import subprocess
import sys
from contextlib import closing
from importlib.util import find_spec

import numpy as np
import pytest

from kvil_ros.geometry.fit import lengths
from kvil_ros.geometry.rigid import transform
from kvil_ros.sim.in_gripper import HeldTrial
from kvil_ros.sim.lab.rooms import trial_layout
from kvil_ros.sim.lab.teaching import lab_demonstrations
from kvil_ros.sim.lab.trials import lab_trial
from kvil_ros.sim.tasks.judge import passed


def test_a_start_that_the_arm_cannot_reach_is_drawn_again():
    with closing(HeldTrial("fetch", 237)) as trial:
        layout = trial.layout
        planned = transform(layout.master_to_world @ layout.start, layout.slave.points)
        assert lengths(trial.true_points()["hand"] - planned).max() < 1e-5


@pytest.mark.parametrize(("task", "number"), [("place", 1), ("stir", 2)])
def test_a_labs_objects_lie_at_rest_in_reach_among_clutter(task, number):
    with closing(lab_trial(task, 0, number, "fr3" if number % 2 else "ur5e")) as trial:
        before = trial.true_points()
        for _ in range(300):
            trial.step()
        for name, points in trial.true_points().items():
            assert lengths(points - before[name]).max() < 0.002 and abs(points[:, 2].min()) < 0.003
            assert 0.3 < lengths(points.mean(0)[:2]) < 0.78
        assert len(trial.layout.fixtures) >= 3 and not passed(trial.score())
        assert 0.01 < np.mean(trial.capture(0).depth[240:] == 0) < 0.2


def test_every_third_trial_has_the_demonstrated_objects():
    shown = lab_demonstrations("place", 0)[0].layout.slave.points
    same = [np.array_equal(trial_layout("place", 0, number).slave.points, shown) for number in range(4)]
    assert same == [True, False, False, True]


@pytest.mark.skipif(find_spec("triton") is None, reason="only the CUDA build of torch brings triton")
def test_triton_can_be_imported_after_an_image_was_rendered():
    program = "from kvil_ros.sim.in_gripper import HeldTrial; HeldTrial('pour', 0).capture(0.0); import triton"
    assert subprocess.run([sys.executable, "-c", program], timeout=120).returncode == 0
