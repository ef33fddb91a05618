"""Plays a recording onto a camera's topics with /clock, as `ros2 bag play --clock` does."""

import time
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from rclpy.duration import Duration
from rclpy.publisher import Publisher
from rclpy.qos import DurabilityPolicy, QoSProfile
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import CameraInfo, CompressedImage, Image
from std_srvs.srv import SetBool
from tf2_msgs.msg import TFMessage

from kvil_ros.common.errors import KvilError
from kvil_ros.geometry.tree import seconds
from kvil_ros.msg import Observation
from kvil_ros.recordings.bag import BagRecording
from kvil_ros.recordings.bag_index import TF_TYPE
from kvil_ros.recordings.bag_writer import REALSENSE, camera_messages
from kvil_ros.recordings.containers import open_container, unpack_message
from kvil_ros.recordings.frame import Recording
from kvil_ros.recordings.opening import bag_files
from kvil_ros.recordings.topics import IMAGE_TYPES, INFO_TYPE
from kvil_ros.ros.clients.connection import Connection
from kvil_ros.ros.plumbing.messages import new_message, stamp_of
from kvil_ros.ros.plumbing.qos import NEWEST

_KINDS = {IMAGE_TYPES[0]: Image, IMAGE_TYPES[1]: CompressedImage, INFO_TYPE: CameraInfo, TF_TYPE: TFMessage}
_SUBSCRIBER_WAIT, _TRACKING_WAIT = 30.0, 5.0  # seconds
_FIRST_STAMP = 1.0  # seconds at least, since a stamp of zero would mean "unset"
_LAST_IMAGES = 0.15  # seconds before the end, from which an observation counts as the last


class Player:
    """A ROS 2 bag's camera and TF topics go out as they were recorded. Other recordings go out as a RealSense's."""

    def __init__(self, recording: Recording, namespace: str = "") -> None:
        self._recording = recording
        self._verbatim = isinstance(recording, BagRecording) and recording.is_plain
        self._topics = topics = (
            recording.topics if isinstance(recording, BagRecording) and self._verbatim else REALSENSE
        )
        self._shift = 0.0 if self._verbatim else max(_FIRST_STAMP - recording.times[0], 0.0)
        self._end = recording.times[-1] + self._shift - _LAST_IMAGES
        self._connection = Connection("kvil_replay", namespace)
        node = self._connection.node
        kinds = {info: CameraInfo for info in (topics.color_info, topics.depth_info) if info}
        kinds |= {topic: CompressedImage if "/compressed" in topic else Image for topic in (topics.color, topics.depth)}
        self._publishers = {topic: node.create_publisher(kind, topic, 10) for topic, kind in kinds.items()}
        self._publishers["/tf"] = node.create_publisher(TFMessage, "/tf", 100)
        latched = QoSProfile(depth=100, durability=DurabilityPolicy.TRANSIENT_LOCAL)
        self._publishers["/tf_static"] = node.create_publisher(TFMessage, "/tf_static", latched)
        self._clock = node.create_publisher(Clock, "/clock", 1)
        node.create_service(SetBool, "kvil/replay/pause", self._pause)
        self._observations = node.create_subscription(Observation, "kvil/observation", self._note, NEWEST)
        self._paused = False
        self._lap_begun = self._lap_ended = False  # as perception's observations show

    def _note(self, observation: Observation) -> None:
        at_the_end = seconds(observation.header.stamp) >= self._end
        self._lap_begun |= not at_the_end
        self._lap_ended = at_the_end and self._lap_begun  # otherwise it is left over from the lap before

    def _pause(self, request: SetBool.Request, response: SetBool.Response) -> SetBool.Response:
        self._paused, response.success = request.data, True
        return response

    def _messages(self) -> Iterator[tuple[float, str, Any]]:
        if not self._verbatim:
            for frame in self._recording:
                frame = replace(frame, time=frame.time + self._shift)
                yield from ((frame.time, *pair) for pair in camera_messages(frame, REALSENSE, new_message))
            return
        for file in bag_files(self._recording.path):
            for entry in open_container(file).entries() if file.stat().st_size else ():
                if entry.topic in self._publishers and entry.type in _KINDS:
                    yield entry.received, entry.topic, unpack_message(entry.data)

    def wait_for_subscribers(self) -> None:
        """Wait until perception listens, so that no frame is played to nobody."""
        needed = [
            self._publishers[topic] for topic in (self._topics.color, self._topics.depth, self._topics.color_info)
        ]

        def heard(publisher: Publisher) -> bool:
            # The learner films too, and is ready long before perception.
            listeners = self._connection.node.get_subscriptions_info_by_topic(publisher.topic_name)
            return publisher.get_subscription_count() > sum(info.node_name == "kvil_learner" for info in listeners)

        if not self._connection.spin_until(lambda: all(map(heard, needed)), _SUBSCRIBER_WAIT):
            raise KvilError(f"{self._recording.path}: nothing subscribes to {self._topics.color}; launch replay first")
        self._connection.spin_until(lambda: False, 0.7)  # the subscriber may still be choosing its topics

    def play(self, rate: float = 1.0) -> None:
        """Once through, at `rate` times the recorded pace. Returns when perception has seen the end, if it runs."""
        now, last_wall = None, time.monotonic()
        self._lap_begun = self._lap_ended = False
        for due, topic, message in self._messages():
            now = due if now is None else now
            while now < due:
                self._connection.spin_until(lambda: False, min((due - now) / rate, 0.02))
                wall = time.monotonic()
                now, last_wall = now if self._paused else min(now + rate * (wall - last_wall), due), wall
                self._clock.publish(Clock(clock=stamp_of(now)))
            self._publishers[topic].publish(message)
        # The end is what a skill is learned from, and DDS may take seconds to send a lost piece of it again.
        tracked = self._connection.node.count_publishers(self._observations.topic_name)
        self._connection.spin_until(lambda: not tracked or self._lap_ended, _TRACKING_WAIT)
        self._connection.spin_until(lambda: False, 0.3)

    def wait_until_received(self) -> None:
        """Wait until every subscriber has acknowledged the images. The learner may lack some that perception has."""
        for topic in (self._topics.color, self._topics.depth):
            self._publishers[topic].wait_for_all_acked(Duration(seconds=_TRACKING_WAIT))

    def close(self) -> None:
        """Leave the graph."""
        self._connection.close()
