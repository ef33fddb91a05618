"""Going home, and a gripper that is opened and closed on request."""

from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from kvil_ros import KvilError
from kvil_ros.control.settings import ControlSettings
from kvil_ros.execution.gripper import Gripper
from kvil_ros.execution.home import load_home, save_home
from kvil_ros.execution.steps import FaultError
from kvil_ros.geometry.fit import lengths
from kvil_ros.geometry.rigid import pose_from, rotation_from
from kvil_ros.planning.paths import shifted


def finish(rig, steps):
    for _ in steps:
        rig.run(0.025)


def test_the_arm_goes_home_unless_that_is_in_the_table_or_it_may_hold_something(ready):
    rig = ready(positions=True, patience=0.0)
    home = shifted(rig.controller.tool, np.array([0.03, 0.06, 0.0]))
    rig.executor.start(rig.executor.homing(home))
    assert rig.run_until() == "done" and lengths(rig.trial.arm.state()[:3] - home[:3, 3]) < 0.002

    rig.executor.start(rig.executor.homing(shifted(home, np.array([0.1, 0, -0.42]))))
    assert rig.run_until() == "no_way" and lengths(rig.trial.arm.state()[:3] - home[:3, 3]) < 0.002

    rig.trial.gripper.command(0.3, 20.0)
    rig.run(1.2)
    with pytest.raises(KvilError, match="may hold something"):
        rig.executor.homing(home)
    finish(rig, rig.executor.operate_gripper(closes=False))
    assert rig.fingers.width > 0.08 and rig.executor.homing(home)


def gripper_that_ends_at(width):
    controller = SimpleNamespace(now=0.0, settings=ControlSettings(), give_way=lambda: None)
    fingers = SimpleNamespace(width=0.07, busy=False, problem="")
    fingers.grip = lambda force: setattr(fingers, "width", width)
    return Gripper(controller, fingers)


def test_a_closed_robotiq_that_reads_three_counts_short_holds_nothing():
    list((gripper := gripper_that_ends_at(3 / 227 * 0.085)).close(0.04, 50.0))
    assert gripper.is_empty and not gripper.holds


def test_an_unplugged_gripper_that_repeats_its_position_is_no_grip():
    with pytest.raises(FaultError, match="plugged in"):
        list(gripper_that_ends_at(0.07).close(0.04, 50.0))


def test_home_is_kept_for_its_frames_only(tmp_path):
    path, frames, pose = tmp_path / "home.yaml", ("base", "tool"), pose_from(rotation_from([1, 2, 0]), (0.3, 0, 0.5))
    with pytest.raises(KvilError, match="kvil home --set"):
        load_home(path, frames)
    save_home(path, frames, pose)
    np.testing.assert_allclose(load_home(path, frames), pose, atol=1e-5)
    with pytest.raises(KvilError, match="it is for tool in base"):
        load_home(path, ("base", "flange"))
    stored = load_home(Path(__file__).parents[1] / "fixtures/home.yaml", ("base_link", "tool0"))
    np.testing.assert_allclose(stored, pose_from(np.diag([1, -1, -1]), (0.4, 0.1, 0.5)))
