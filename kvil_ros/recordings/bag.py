"""A ROS 1 or ROS 2 bag as a recording."""

from collections import defaultdict
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

from kvil_ros.archive import parsing
from kvil_ros.errors import KvilError
from kvil_ros.geometry.tree import TransformTree, seconds
from kvil_ros.limits import MAX_FRAMES
from kvil_ros.recordings.assembly import Assembler
from kvil_ros.recordings.codecs import encoding_of
from kvil_ros.recordings.containers import Container, Entry, open_container, unpack_message
from kvil_ros.recordings.frame import Frame, Recording
from kvil_ros.recordings.pairing import pair_times
from kvil_ros.recordings.topics import IMAGE_TYPES, INFO_TYPE, find_camera

TF_TYPE = "tf2_msgs/msg/TFMessage"


@cache
def typestore(ros1: bool) -> Any:
    store = get_typestore(Stores.ROS1_NOETIC if ros1 else Stores.ROS2_JAZZY)
    if TF_TYPE not in store.types:
        store.register(get_types_from_msg("geometry_msgs/TransformStamped[] transforms", TF_TYPE))
    return store


def deserialize(container: Container, data: bytes, kind: str) -> Any:
    store = typestore(container.ros1)
    return store.deserialize_ros1(data, kind) if container.ros1 else store.deserialize_cdr(unpack_message(data), kind)


class _Image(NamedTuple):
    """Where to find an image again."""

    stamp: float
    received: float
    container: Container
    place: tuple[int, int]
    type: str

    def message(self) -> Any:
        with parsing("a bag"):
            return deserialize(self.container, self.container.fetch(self.place), self.type)


class BagIndex:
    """One pass over a bag's files: everything but the pixels."""

    def __init__(self, files: list[Path]) -> None:
        self.images: dict[str, list[_Image]] = defaultdict(list)
        self.encodings: dict[str, str] = {}
        self.infos: dict[str, Any] = {}
        self.tree = TransformTree()
        self.cut_off: list[str] = []
        self.ros1 = False
        for file in files:
            if file is files[-1] and len(files) > 1 and not file.stat().st_size:
                self.cut_off.append(file.name)
                continue
            with parsing("a bag"):
                container = open_container(file)
                for entry in container.entries():
                    self._add(container, entry)
            self.ros1 = container.ros1
            if not container.complete:
                self.cut_off.append(file.name)

    def _add(self, container: Container, entry: Entry) -> None:
        if entry.type in (TF_TYPE, "tf/msg/tfMessage"):
            self.tree.add(deserialize(container, entry.data, TF_TYPE).transforms, entry.topic.endswith("tf_static"))
        elif entry.type == INFO_TYPE and entry.topic not in self.infos:
            self.infos[entry.topic] = deserialize(container, entry.data, entry.type)
        elif entry.type in IMAGE_TYPES:
            message, images = deserialize(container, entry.data, entry.type), self.images[entry.topic]
            if len(images) == MAX_FRAMES:
                raise KvilError(f"{entry.topic} has more than the limit of {MAX_FRAMES} frames")
            self.encodings.setdefault(entry.topic, encoding_of(message))
            images.append(_Image(seconds(message.header.stamp), entry.received, container, entry.place, entry.type))


def _stamps(images: list[_Image]) -> np.ndarray | None:
    """The images' stamps with single unset ones filled in, or None if the driver does not set them."""
    stamps, received = np.array([image[:2] for image in images]).T
    known = stamps > 0
    if known.mean() < 0.5 or len(np.unique(stamps)) < len(stamps) / 2:
        return None
    return np.where(known, stamps, received + np.median((stamps - received)[known]))


class BagRecording(Recording):
    def __init__(self, path: Path, files: list[Path], camera: str) -> None:
        super().__init__(path)
        index = BagIndex(files)
        if index.cut_off and len(index.images) < 2:
            raise KvilError("damaged: it is cut off before its first whole frame")
        self.ros1 = index.ros1
        self.topics = topics = find_camera(index.encodings, index.infos, camera)
        color, depth = index.images[topics.color], index.images[topics.depth]
        self._assembler = Assembler(topics, index.tree, self.warn)
        self._assembler.infos = index.infos
        times = self._times(color, depth)
        pairs = pair_times(*times)
        if not pairs:
            raise KvilError(f"no image on {topics.depth} was taken at the same time as one on {topics.color}")
        self._pairs = [(color[c], depth[d]) for c, d in pairs]
        self.times = [times[0][c] for c, _ in pairs]
        self._probe()

        for name in index.cut_off:
            self.warn(f"{name} is cut off, as by a killed recorder; reading the {len(pairs)} intact frames")
        if len(pairs) < 0.9 * min(len(color), len(depth)):
            self.warn(f"only {len(pairs)} of {len(color)} colour and {len(depth)} depth images have a partner in time")
        self.facts = {
            "files": ", ".join(file.name for file in files),
            "colour": f"{topics.color} ({index.encodings[topics.color]}, {len(color)} images)",
            "depth": f"{topics.depth} ({index.encodings[topics.depth]}, {len(depth)} images)",
            "calibration": topics.color_info,
        }

    def _times(self, color: list[_Image], depth: list[_Image]) -> tuple[list[float], list[float]]:
        first, second = _stamps(color), _stamps(depth)
        if first is None or second is None:
            self.warn("the images' stamps are not set; using the times at which they were recorded")
        elif first.min() > second.max() + 1 or second.min() > first.max() + 1:
            self.warn("colour and depth are stamped by different clocks; using the times at which they were recorded")
        elif min(np.diff(first).min(initial=0), np.diff(second).min(initial=0)) < -1:
            self.warn("the images' stamps jump backwards; using the times at which they were recorded")
        else:
            return first.tolist(), second.tolist()
        return [image.received for image in color], [image.received for image in depth]

    def _read(self, index: int) -> Frame:
        color, depth = (image.message() for image in self._pairs[index])
        frame = self._assembler.frame(self.times[index], color, depth)
        tree, optical = self._assembler.tree, color.header.frame_id
        if not tree.moves(optical):
            return frame
        return replace(frame, camera_to_world=tree.lookup(tree.root(optical), optical, frame.time))
