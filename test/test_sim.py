from contextlib import closing

from kvil_ros.geometry.fit import lengths
from kvil_ros.geometry.rigid import transform
from kvil_ros.sim.in_gripper import HeldTrial


def test_a_start_that_the_arm_cannot_reach_is_drawn_again():
    with closing(HeldTrial("fetch", 237)) as trial:
        layout = trial.layout
        planned = transform(layout.master_to_world @ layout.start, layout.slave.points)
        assert lengths(trial.true_points()["hand"] - planned).max() < 1e-5
