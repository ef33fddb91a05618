"""What the controller publishes of its state."""

import rclpy
from rclpy.context import Context
from support.rig import Rig

from kvil_ros.control.settings import ControlSettings
from kvil_ros.geometry.fit import lengths
from kvil_ros.ros.nodes.controller.telemetry import Telemetry
from kvil_ros.ros.plumbing.messages import points_of
from kvil_ros.sim.in_gripper import HeldTrial


def test_no_keypoint_is_shown_at_the_origin_before_a_stage_has_made_a_step(true_skill):
    context, rig = Context(), Rig(HeldTrial("pour", 0), ControlSettings(prove_setup=False))
    rclpy.init(context=context)
    try:
        telemetry = Telemetry(rclpy.create_node("telemetry", context=context), rig.controller, "base_link", 1)
        rig.run(0.1)
        rig.start(true_skill("pour"))
        before = telemetry._state(0.0, "pour", 0.0)
        rig.run(0.1)
        after = telemetry._state(0.1, "pour", 0.0)
    finally:
        rclpy.shutdown(context=context)
        rig.trial.close()
    assert before.mode == "moving" and not before.keypoints and not len(before.errors)
    assert lengths(points_of(after.keypoints)).min() > 0.3 and len(after.errors) == len(after.keypoints)
