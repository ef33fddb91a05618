from geometry_msgs.msg import PoseStamped, WrenchStamped
from hypothesis import given
from hypothesis import strategies as st
from rclpy.serialization import deserialize_message, serialize_message
from support.ros import set_pose

from kvil_ros.ros.plumbing.messages import stamp_of
from kvil_ros.ros.plumbing.wire import Stamped


@given(st.text("abc_/é", max_size=20), st.lists(st.floats(-1e6, 1e6), min_size=7, max_size=7))
def test_bytes_agree_with_rclpy(frame, values):
    pose, wrench = PoseStamped(), WrenchStamped()
    pose.header.frame_id, pose.header.stamp = frame, stamp_of(12.5)
    wrench.header = pose.header
    set_pose(pose.pose, values)
    force, torque = wrench.wrench.force, wrench.wrench.torque
    force.x, force.y, force.z, torque.x, torque.y, torque.z = values[:6]
    assert Stamped(7).unpack(serialize_message(pose)) == (12.5, frame, values)
    assert deserialize_message(Stamped(6, frame).pack(12.5, values[:6]), WrenchStamped) == wrench
