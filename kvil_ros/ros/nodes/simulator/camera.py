"""The simulated camera behind a RealSense's topics."""

import time
from collections import deque

import numpy as np
from rclpy.node import Node
from sensor_msgs.msg import CameraInfo, Image

from kvil_ros.msg import Observation
from kvil_ros.recordings.bag_writer import REALSENSE, camera_messages
from kvil_ros.recordings.frame import Frame
from kvil_ros.ros.plumbing.messages import new_message
from kvil_ros.ros.plumbing.qos import polled, take
from kvil_ros.sim.robots import STEP
from kvil_ros.sim.trial import Trial

_PATIENCE = 1.0  # seconds of wall time for perception's answer to an image
_DELAYS = (0.06, 0.12)  # seconds from an exposure to its message, in a realistic scene


class CameraStandIn:
    """Takes `rate` images a second, while anyone listens. It holds the simulation until perception has caught up.

    Attributes:
        is_answered: Whether perception has answered the image before the last.
    """

    def __init__(self, node: Node, trial: Trial, rate: float) -> None:
        self._trial, self._period = trial, round(1 / rate / STEP) if rate else 0
        kinds = {
            REALSENSE.color: Image,
            REALSENSE.depth: Image,
            REALSENSE.color_info: CameraInfo,
            REALSENSE.depth_info: CameraInfo,
        }
        self._publishers = {topic: node.create_publisher(kind, topic, 2) for topic, kind in kinds.items()}
        self._observations = polled(node, Observation, "kvil/observation", 1)
        self._under_way: deque[tuple[float, Frame]] = deque()  # each with the time at which it arrives
        self._rng, self.is_answered = np.random.default_rng(0), False

    def update(self, step: int, now: float) -> None:
        """Take an image if one is due at this step, stamped `now`, and publish those whose delay is over."""
        is_due = self._period and step % self._period == 0
        if is_due and any(publisher.get_subscription_count() for publisher in self._publishers.values()):
            delay = self._rng.uniform(*_DELAYS) if self._trial.layout.realistic else 0.0
            self._under_way.append((now + delay, self._trial.capture(now)))
        if self._under_way and self._under_way[0][0] <= now:
            self._publish(self._under_way.popleft()[1])

    def _publish(self, frame: Frame) -> None:
        # A perception that did not answer is not waited for again until it does.
        deadline = time.monotonic() + (_PATIENCE if self.is_answered else 0.0)
        while not (answer := take(self._observations)) and time.monotonic() < deadline:
            time.sleep(0.001)
        self.is_answered = bool(answer)
        for topic, message in camera_messages(frame, REALSENSE, new_message):
            self._publishers[topic].publish(message)
