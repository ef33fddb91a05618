"""A process that publishes a wrist camera's images of the board and the tool's pose, as a person guides the arm."""

import time
from dataclasses import replace

import numpy as np
from sensor_msgs.msg import CameraInfo, Image
from tf2_msgs.msg import TFMessage

from kvil_ros.geometry.rigid import pose_from
from kvil_ros.recordings.bag_writer import OPTICAL_FRAME, REALSENSE, camera_messages
from kvil_ros.ros.clients.connection import Connection
from kvil_ros.ros.plumbing.messages import new_message, transform_message
from kvil_ros.ros.plumbing.qos import LATCHED
from support.boards import frame_of, session

RATE, REST, LIFETIME = 15, 1.0, 240  # a second, and seconds


def main():
    rng, node = np.random.default_rng(0), Connection("camera").node
    _, tools, views = session(True, rng)
    frames = [frame_of(view, rng) for view in views]
    publishers = {
        topic: node.create_publisher(CameraInfo if "info" in topic else Image, topic, 5)
        for topic in vars(REALSENSE).values()
    }
    moving, static = (
        node.create_publisher(TFMessage, "/tf", 100),
        node.create_publisher(TFMessage, "/tf_static", LATCHED),
    )
    static.publish(
        TFMessage(transforms=[transform_message("camera_link", OPTICAL_FRAME, pose_from(None, (0, 0.015, 0)))])
    )
    for _ in range(RATE * LIFETIME):
        now = time.time()
        number = int(now / REST) % len(frames)
        moving.publish(TFMessage(transforms=[transform_message("base_link", "tool0", tools[number], now)]))
        for topic, message in camera_messages(replace(frames[number], time=now), REALSENSE, new_message):
            publishers[topic].publish(message)
        time.sleep(1 / RATE)


if __name__ == "__main__":
    main()
