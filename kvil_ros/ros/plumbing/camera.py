"""A live camera's topics as frames, by the same codecs and pairing rule as bags."""

import time
from collections.abc import Iterator
from typing import Any

from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy
from sensor_msgs.msg import CameraInfo
from tf2_msgs.msg import TFMessage

from kvil_ros.common.errors import KvilError
from kvil_ros.geometry.tree import TransformTree, seconds
from kvil_ros.recordings.assembly import Assembler
from kvil_ros.recordings.calibration import info_problem
from kvil_ros.recordings.frame import Frame
from kvil_ros.recordings.pairing import COLOR, DEPTH, Pairer
from kvil_ros.ros.plumbing.diagnostics import Rate
from kvil_ros.ros.plumbing.finding import CameraFinder, image_type
from kvil_ros.ros.plumbing.qos import is_connected, matching_qos, polled, take

_TF_HISTORY = 10.0  # seconds
_SEARCH_PERIOD = 0.3  # seconds
_Pair = tuple[tuple[float, Any], tuple[float, Any]]  # colour and depth messages, each with its time


class Transforms:
    """/tf and /tf_static."""

    def __init__(self, node: Node) -> None:
        self.tree = TransformTree(_TF_HISTORY)
        self._moving = polled(node, TFMessage, "/tf", QoSProfile(depth=200, reliability=ReliabilityPolicy.BEST_EFFORT))
        self._static = polled(
            node, TFMessage, "/tf_static", QoSProfile(depth=100, durability=DurabilityPolicy.TRANSIENT_LOCAL)
        )

    def update(self) -> None:
        """Take in what has arrived."""
        for subscription in (self._static, self._moving):
            while message := take(subscription):
                self.tree.add(message.transforms, subscription is self._static)


class LiveCamera:
    """Keeps looking for the camera while no images come, so that its driver may start later or restart."""

    def __init__(self, node: Node, find: CameraFinder, transforms: Transforms, queue: int = 4) -> None:
        self._queue = queue  # images of each kind that may wait
        self.problem = "looking for the camera"
        self.rate, self.dropped = Rate(), 0
        self._node, self._find, self._transforms = node, find, transforms
        self._subscriptions: dict[str, Any] = {}
        self._assembler: Assembler | None = None
        self._pairer: Pairer[tuple[float, Any]] = Pairer()
        self._next_search, self._latest = 0.0, 0.0
        self._surprised = False  # by a topic that is not what it was taken for

    def _subscribe(self) -> None:
        try:
            topics = self._find()
        except KvilError as error:
            self.problem = str(error)
            return
        self.problem = f"no pair of images on {topics.color} and {topics.depth}"
        wanted = {topics.color: self._queue, topics.depth: self._queue} | {
            info: 1 for info in (topics.color_info, topics.depth_info) if info
        }
        qualities = {topic: matching_qos(self._node, topic, depth) for topic, depth in wanted.items()}
        if qualities == {topic: subscription.qos_profile for topic, subscription in self._subscriptions.items()}:
            return
        for subscription in self._subscriptions.values():
            self._node.destroy_subscription(subscription)
        self._subscriptions = {}
        for topic, quality in qualities.items():
            self._subscriptions[topic] = polled(
                self._node, image_type(topic) if topic in (topics.color, topics.depth) else CameraInfo, topic, quality
            )
        self._assembler = Assembler(topics, self._transforms.tree, self._node.get_logger().warning)

    def _look(self) -> None:
        if time.monotonic() > self._next_search:
            self._next_search = time.monotonic() + _SEARCH_PERIOD
            self._subscribe()
        self._transforms.update()

    def connecting(self) -> bool:
        """Look for the camera, and read no images. Returns whether its topics are known but not all connected yet."""
        self._look()
        return not all(is_connected(self._node, subscription) for subscription in self._subscriptions.values())

    def skip(self) -> None:
        """Drop the images that are waiting."""
        self._new_pairs()
        self._pairer = Pairer()

    def newest(self) -> tuple[Frame, Any] | None:
        """The newest frame since the last call, with its colour image's header. Older ones are dropped."""
        pairs = self._new_pairs()
        self.dropped += len(pairs[:-1])
        return next(self._frames(pairs[-1:]), None)

    def arrived(self) -> Iterator[tuple[Frame, Any]]:
        """Every frame since the last call, with its colour image's header."""
        return self._frames(self._new_pairs())

    def _new_pairs(self) -> list[_Pair]:
        self._look()
        pairs = [] if self._assembler is None else self._receive(self._assembler)
        if self._surprised:
            self._surprised, self._next_search = False, 0.0
        elif pairs:
            self._next_search = time.monotonic() + 2
        return pairs

    def _frames(self, pairs: list[_Pair]) -> Iterator[tuple[Frame, Any]]:
        for (taken, color), (_, depth) in pairs:
            assert self._assembler is not None
            try:
                frame = self._assembler.frame(taken, color, depth)
            except KvilError as error:
                self.problem = str(error)
                continue
            self.problem = ""
            yield frame, color.header

    def _receive(self, assembler: Assembler) -> list[_Pair]:
        streams, images = {assembler.topics.color: COLOR, assembler.topics.depth: DEPTH}, []
        now = 1e-9 * self._node.get_clock().now().nanoseconds
        for topic, subscription in self._subscriptions.items():
            while message := take(subscription):
                if topic in streams:
                    self._surprised |= self._find.note(topic, message)
                    images += [(seconds(message.header.stamp) or now, streams[topic], message)] * bool(
                        len(message.data)
                    )
                elif topic not in assembler.infos or not info_problem(message):
                    assembler.infos[topic] = message
        pairs = []
        for taken, stream, message in images:
            if stream == COLOR:
                self.rate.tick()
                if taken < self._latest:
                    self._transforms.tree.forget_motion()
                self._latest = taken
            pairs += self._pairer.add(stream, taken, (taken, message))
        return pairs
