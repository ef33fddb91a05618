"""Which of the topics that are published now are a camera's colour and depth."""

import time
from typing import Any

from rclpy.node import Node
from sensor_msgs.msg import CompressedImage, Image

from kvil_ros.common.errors import KvilError
from kvil_ros.recordings.codecs import encoding_of, is_depth_encoding
from kvil_ros.recordings.topics import (
    IMAGE_TYPES,
    INFO_TYPE,
    CameraTopics,
    find_camera,
    info_topic,
    is_view,
    named_depth,
)
from kvil_ros.ros.plumbing.qos import matching_qos, polled, take

_PATIENCE = 3.0  # seconds for which a topic's first image is awaited, and until a silent one is tried again


def image_type(topic: str) -> type:
    """The message class of an image topic, by its name."""
    return CompressedImage if "/compressed" in topic else Image


def _kind(encoding: str) -> str:
    if not encoding:
        return "empty"
    return "depth" if is_depth_encoding(encoding) else "grey" if encoding.startswith("mono8") else "colour"


class CameraFinder:
    """An image's encoding decides what its topic is. Until one has arrived, the name stands in for it.

    Subscribing wakes a driver's lazy streams, so topics are sampled only while the names lead to no camera.
    """

    def __init__(self, node: Node, camera: str, color: str = "", depth: str = "") -> None:
        self._node, self._camera, self._named = node, camera, (color, depth) if color and depth else None
        self._encodings: dict[str, str] = {}  # "" for images without pixels
        self._samplers: dict[str, tuple[Any, float]] = {}

    @property
    def sampling(self) -> bool:
        """Whether images are awaited that would tell more."""
        return bool(self._samplers)

    def note(self, topic: str, image: Image | CompressedImage) -> bool:
        """Take an image that has arrived. Returns whether its topic is not what it was taken for."""
        before, self._encodings[topic] = self._encoding(topic), encoding_of(image) if len(image.data) else ""
        return _kind(self._encodings[topic]) != _kind(before)

    def _encoding(self, topic: str) -> str:
        guess = "16UC1" if named_depth(topic) else "mono8" if "gray" in topic or "mono" in topic else "rgb8"
        # image_transport advertises every codec for every image, whether or not it can encode it.
        original = topic.removesuffix("/compressedDepth").removesuffix("/compressed")
        guess = self._encodings.get(original) or guess
        unsuited = topic.endswith("/compressed" if is_depth_encoding(guess) else "/compressedDepth")
        return self._encodings.get(topic, "" if unsuited else guess)

    def _collect(self) -> None:
        for topic, (subscription, since) in list(self._samplers.items()):
            if image := take(subscription):
                self.note(topic, image)
            if image or time.monotonic() > since + _PATIENCE:
                self._node.destroy_subscription(self._samplers.pop(topic)[0])

    def _sample(self, topics: list[str]) -> None:
        for topic in topics:
            plain = image_type(topic) is Image or topic.rpartition("/compressed")[0] not in topics
            if plain and is_view(topic) and not self._encodings.get(topic) and topic not in self._samplers:
                subscription = polled(self._node, image_type(topic), topic, matching_qos(self._node, topic, 1))
                self._samplers[topic] = subscription, time.monotonic()

    def __call__(self) -> CameraTopics:
        """Raises a `KvilError` while there is none."""
        node = self._node
        types = {name: kinds[0] for name, kinds in node.get_topic_names_and_types() if node.count_publishers(name)}
        infos = [name for name, kind in types.items() if kind == INFO_TYPE]
        if self._named is not None:
            color, depth = map(node.resolve_topic_name, self._named)
            if missing := [topic for topic in (color, depth) if topic not in types]:
                raise KvilError(f"nothing publishes {missing[0]}")
            if not info_topic(color, infos):
                raise KvilError(f"no calibration: nothing publishes a camera_info beside {color}")
            return CameraTopics(color, depth, info_topic(color, infos), info_topic(depth, infos))
        self._collect()
        images = [name for name, kind in types.items() if kind in IMAGE_TYPES]
        encodings = {topic: encoding for topic in images if (encoding := self._encoding(topic))}
        try:
            topics = find_camera(encodings, infos, self._camera)
        except KvilError:
            if infos:
                self._sample(images)
            raise
        while self._samplers:
            node.destroy_subscription(self._samplers.popitem()[1][0])
        return topics
