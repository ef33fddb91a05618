"""Live cameras whose topics' names mislead."""

import time
from contextlib import closing

import numpy as np
import pytest
from sensor_msgs.msg import CameraInfo, Image
from support.bags import frame
from tf2_msgs.msg import TFMessage

from kvil_ros.geometry.rigid import pose_from
from kvil_ros.recordings.bag_writer import OPTICAL_FRAME, camera_messages
from kvil_ros.recordings.topics import CameraTopics
from kvil_ros.ros.clients.connection import Connection
from kvil_ros.ros.plumbing.camera import LiveCamera, Transforms
from kvil_ros.ros.plumbing.finding import CameraFinder
from kvil_ros.ros.plumbing.messages import new_message, transform_message
from kvil_ros.ros.plumbing.qos import LATCHED


def first_frame(node, cameras, wanted="", each_time=lambda: None):
    """`cameras` are pairs of topics, and the nth sends the clip's nth frame."""
    cameras = [CameraTopics(*pair, *(t.rpartition("/")[0] + "/camera_info" for t in pair)) for pair in cameras]
    kinds = {topic: CameraInfo if "info" in topic else Image for camera in cameras for topic in vars(camera).values()}
    publishers = {topic: node.create_publisher(kind, topic, 5) for topic, kind in kinds.items()}
    transforms = Transforms(node)
    live, deadline = LiveCamera(node, CameraFinder(node, wanted), transforms), time.monotonic() + 30
    while (newest := live.newest()) is None:
        assert time.monotonic() < deadline, live.problem
        each_time()
        for index, camera in enumerate(cameras):
            for topic, message in camera_messages(frame(index), camera, new_message):
                message.header.stamp = node.get_clock().now().to_msg()
                publishers[topic].publish(message)
        time.sleep(0.03)
    return newest[0], transforms


@pytest.mark.parametrize(
    ("cameras", "wanted"),
    [
        ([("/oak/rgb/image_raw", "/oak/stereo/image_raw")], ""),
        ([("/depth_camera/image_raw", "/depth_camera/depth/image_raw")], ""),
        (
            [(f"/camera/{s}_wrist/color/image_raw", f"/camera/{s}_wrist/depth/image_raw") for s in ("left", "right")],
            "right_wrist",
        ),
    ],
)
def test_encodings_decide(cameras, wanted):
    with closing(Connection("probe")) as connection:
        seen, expected = first_frame(connection.node, cameras, wanted)[0], frame(len(cameras) - 1)
    np.testing.assert_array_equal(seen.color, expected.color)
    np.testing.assert_allclose(seen.depth, expected.depth, atol=1e-4)


def test_a_zeds_odometry_does_not_replace_the_hand_eye_link():
    with closing(Connection("probe")) as connection:
        node, mount = connection.node, pose_from(None, (0.5, 0, 0.8))
        static, moving = (
            node.create_publisher(TFMessage, "/tf_static", LATCHED),
            node.create_publisher(TFMessage, "/tf", 9),
        )
        static.publish(TFMessage(transforms=[transform_message("base_link", OPTICAL_FRAME, mount)]))

        def odometry():
            moving.publish(TFMessage(transforms=[transform_message("odom", OPTICAL_FRAME, np.eye(4), time.time())]))

        seen, transforms = first_frame(
            node, [("/zed/rgb/image_rect_color", "/zed/depth/depth_registered")], "", odometry
        )
        deadline = time.monotonic() + 30
        while not transforms.tree.second_parents(OPTICAL_FRAME):
            assert time.monotonic() < deadline
            odometry()
            time.sleep(0.02)
            transforms.update()
        odometry()
        time.sleep(0.1)
        transforms.update()
    np.testing.assert_allclose(transforms.tree.lookup("base_link", OPTICAL_FRAME, seen.time), mount)
