"""A process that publishes one rendered frame as an Azure Kinect on a swaying wrist. Arguments name its traits."""

import sys
import time
from contextlib import closing
from dataclasses import replace

import numpy as np
from sensor_msgs.msg import CameraInfo, Image
from tf2_msgs.msg import TFMessage

from kvil_ros.geometry.rigid import pose_from
from kvil_ros.perception.preprocessing.orientation import Orientation
from kvil_ros.recordings.bag_writer import OPTICAL_FRAME, camera_messages
from kvil_ros.recordings.topics import CameraTopics
from kvil_ros.ros.clients.connection import Connection
from kvil_ros.ros.plumbing.messages import new_message, transform_message
from kvil_ros.ros.plumbing.qos import LATCHED, NEWEST
from kvil_ros.sim.in_gripper import HeldTrial

KINECT = CameraTopics("/rgb/image_raw", "/depth_to_rgb/image_raw", "/rgb/camera_info", "/depth_to_rgb/camera_info")
RATE, LIFETIME = 60, 120


def sway(now):
    return np.array([0.2 * np.sin(3 * now), 0, 0])


def main(traits):
    with closing(HeldTrial("pour", 0)) as trial:
        frame = replace(trial.capture(0), camera_to_world=trial.layout.camera_to_world)
    frame = Orientation(2 * ("upside_down" in traits)).upright(frame)
    if "uncalibrated" in traits:
        frame = replace(frame, camera=replace(frame.camera, fx=0.0))
    node, quality = Connection("camera").node, NEWEST if "best_effort" in traits else 5
    publishers = {
        topic: node.create_publisher(CameraInfo if "info" in topic else Image, topic, quality)
        for topic in vars(KINECT).values()
    }
    moving, static = (
        node.create_publisher(TFMessage, "/tf", 100),
        node.create_publisher(TFMessage, "/tf_static", LATCHED),
    )
    if "unmounted" not in traits:
        static.publish(TFMessage(transforms=[transform_message("wrist", OPTICAL_FRAME, frame.camera_to_world)]))
    for _ in range(RATE * LIFETIME):
        now = time.time() - 30 * ("late" in traits)
        moving.publish(TFMessage(transforms=[transform_message("base_link", "wrist", pose_from(None, sway(now)), now)]))
        for topic, message in camera_messages(replace(frame, time=now), KINECT, new_message):
            publishers[topic].publish(message)
        time.sleep(1 / RATE)


if __name__ == "__main__":
    main(sys.argv[1:])
