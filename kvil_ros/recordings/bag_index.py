"""One pass over a bag's files: everything but the pixels, whichever recorder wrote them."""

import struct
from collections import defaultdict
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from rosbags.typesys import Stores, get_types_from_msg, get_typestore

from kvil_ros.common.archive import parsing
from kvil_ros.common.errors import KvilError, concerning
from kvil_ros.common.limits import MAX_FRAMES
from kvil_ros.geometry.tree import TransformTree, seconds
from kvil_ros.recordings.calibration import info_problem
from kvil_ros.recordings.codecs import encoding_of
from kvil_ros.recordings.containers import Container, Entry, open_container, unpack_message
from kvil_ros.recordings.topics import IMAGE_TYPES, INFO_TYPE, VIEWER_STREAM

TF_TYPE, RGBD_TYPE = "tf2_msgs/msg/TFMessage", "realsense2_camera_msgs/msg/RGBD"
_DEFINITIONS = {
    TF_TYPE: "geometry_msgs/TransformStamped[] transforms",
    RGBD_TYPE: """std_msgs/Header header
        sensor_msgs/CameraInfo rgb_camera_info
        sensor_msgs/CameraInfo depth_camera_info
        sensor_msgs/Image rgb
        sensor_msgs/Image depth""",
}


@cache
def typestore(ros1: bool) -> Any:
    """The definitions of the messages that are read, for ROS 1 or ROS 2."""
    store = get_typestore(Stores.ROS1_NOETIC if ros1 else Stores.ROS2_JAZZY)
    for kind, definition in _DEFINITIONS.items():
        if kind not in store.types:
            store.register(get_types_from_msg(definition, kind))
    return store


def deserialize(container: Container, data: bytes, kind: str) -> Any:
    """The message of type `kind` in a container's bytes."""
    store = typestore(container.ros1)
    try:
        return (
            store.deserialize_ros1(data, kind) if container.ros1 else store.deserialize_cdr(unpack_message(data), kind)
        )
    except KvilError:
        raise
    except Exception:
        raise KvilError(f"a message does not have the layout of {kind}") from None


def _viewer_image(container: Container, data: bytes) -> tuple[Any, float]:
    """The image and its metres per count, which later versions of RealSense's SDK append to it; or 0."""
    try:
        return deserialize(container, data, IMAGE_TYPES[0]), 0.0
    except KvilError:
        return deserialize(container, data[:-4], IMAGE_TYPES[0]), struct.unpack("<f", data[-4:])[0]


class StoredImage(NamedTuple):
    """Where to find an image again. `part` is its field in an RGBD message."""

    stamp: float
    received: float
    container: Container
    entry: Entry
    part: str

    def message(self) -> Any:
        """The image message, read again from its bag."""
        with parsing("a bag"):
            data = self.container.fetch(self.entry.place)
        if stream := VIEWER_STREAM.match(self.entry.topic):
            message = _viewer_image(self.container, data)[0]
            message.header.frame_id = stream[0]  # the SDK puts a version number there
            return message
        message = deserialize(self.container, data, self.entry.type)
        return getattr(message, self.part) if self.part else message


class BagIndex:
    """What one pass through a bag has found.

    Attributes:
        images: By topic. The parts of an RGBD message stand under topics of their own, below its.
        empty: By topic, the number of images that have no pixels and are left out.
        infos: By topic, the first CameraInfo that is of use, or else the last.
        depth_units: Metres per count, by the beginning of the topics to which they apply.
        transform_lags: Seconds from the stamp of each message on /tf until it was recorded.
    """

    def __init__(self, files: list[Path]) -> None:
        self.images: dict[str, list[StoredImage]] = defaultdict(list)
        self.empty: dict[str, int] = defaultdict(int)
        self.encodings: dict[str, str] = {}
        self.infos: dict[str, Any] = {}
        self.depth_units: dict[str, float] = {}
        self.tree, self.transform_lags = TransformTree(), list[float]()
        self.cut_off: list[str] = []
        self.ros1 = False
        self._calibrated: set[str] = set()
        for file in files:
            if file is files[-1] and len(files) > 1 and not file.stat().st_size:
                self.cut_off.append(file.name)
                continue
            with parsing("a bag"):
                container = open_container(file)
                for entry in container.entries():
                    with concerning(entry.topic):
                        self._add(container, entry)
            self.ros1 = container.ros1
            if not container.complete:
                self.cut_off.append(file.name)

    def _add(self, container: Container, entry: Entry) -> None:
        topic, stream = entry.topic, VIEWER_STREAM.match(entry.topic)
        if entry.type in (TF_TYPE, "tf/msg/tfMessage"):
            transforms, static = deserialize(container, entry.data, TF_TYPE).transforms, topic.endswith("tf_static")
            self.tree.add(transforms, static)
            if transforms and not static:
                self.transform_lags.append(entry.received - seconds(transforms[0].header.stamp))
        elif entry.type == INFO_TYPE and topic not in self._calibrated:
            self._add_info(topic, deserialize(container, entry.data, entry.type))
        elif entry.type == RGBD_TYPE:
            message = deserialize(container, entry.data, entry.type)
            for part in ("rgb", "depth"):
                self._add_info(f"{topic}/{part}/camera_info", getattr(message, f"{part}_camera_info"))
                self._add_image(f"{topic}/{part}/image", getattr(message, part), container, entry, part)
        elif entry.type in IMAGE_TYPES and stream:
            message, unit = _viewer_image(container, entry.data)
            self.depth_units |= {topic: unit} if unit > 0 else {}
            self._add_image(topic, message, container, entry)
        elif entry.type in IMAGE_TYPES:
            self._add_image(topic, deserialize(container, entry.data, entry.type), container, entry)
        elif entry.type == "geometry_msgs/msg/Transform" and stream:
            # From the sensor that the SDK has as its reference, which the topic's end numbers, to this stream's.
            reference = f"{stream['device']}/{topic.rpartition('/')[2]}"
            self.tree.link(stream[0], reference, deserialize(container, entry.data, entry.type))
        elif entry.type == "std_msgs/msg/Float32" and topic.replace("_", " ").endswith("/option/Depth Units/value"):
            self.depth_units[topic.partition("option/")[0]] = deserialize(container, entry.data, entry.type).data

    def _add_info(self, topic: str, message: Any) -> None:
        if topic not in self._calibrated:
            self.infos[topic] = message
            self._calibrated |= set() if info_problem(message) else {topic}

    def _add_image(self, topic: str, message: Any, container: Container, entry: Entry, part: str = "") -> None:
        if not len(message.data):
            self.empty[topic] += 1
            return
        if len(self.images[topic]) == MAX_FRAMES:
            raise KvilError(f"has more than the limit of {MAX_FRAMES} frames")
        self.encodings.setdefault(topic, encoding_of(message))
        stamp = seconds(message.header.stamp)
        self.images[topic].append(StoredImage(stamp, entry.received, container, entry._replace(data=b""), part))

    def depth_unit(self, topic: str) -> float | None:
        """Metres per count of a depth topic, if the bag states that."""
        return self.depth_units.get(
            max((key for key in self.depth_units if topic.startswith(key)), key=len, default="")
        )
