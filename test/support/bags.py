"""One small clip as messages, and those as bags of every kind."""

import numpy as np
from rosbags import rosbag1, rosbag2

from kvil_ros.geometry.camera import Camera
from kvil_ros.geometry.rigid import quaternion_of
from kvil_ros.recordings.bag_index import typestore
from kvil_ros.recordings.bag_writer import REALSENSE
from kvil_ros.recordings.frame import Frame

CAMERA = Camera(64, 48, 60.0, 61.0, 31.0, 24.5)
START = 1_700_000_000.0


def frame(index):
    """Both images tell the index, so that a wrong pairing shows."""
    rows, columns = np.mgrid[: CAMERA.height, : CAMERA.width]
    color = np.dstack([3 * columns, 4 * rows, 0 * rows + 10 * index]).astype(np.uint8)
    return Frame(
        START + index / 30, color, ((600 + 10 * index + columns) * np.float32(0.001)).astype(np.float32), CAMERA
    )


def indices(recording):
    """Which frames of the clip a recording gives, checking each."""
    found = []
    for read in recording:
        found.append(round(read.color[..., 2].mean() / 10))
        np.testing.assert_array_equal(read.color, frame(found[-1]).color)
        np.testing.assert_allclose(read.depth, frame(found[-1]).depth, atol=1e-4)
    return found


class Bag:
    def __init__(self, ros1=False):
        self.ros1, self.store, self.messages = ros1, typestore(ros1), []

    def new(self, kind, *fields):
        return self.store.types[kind.replace("/", "/msg/")](*fields)

    def header(self, stamp, frame_id="color"):
        time = self.new("builtin_interfaces/Time", *divmod(round(stamp * 1e9), 10**9))
        return self.new("std_msgs/Header", *[0] * self.ros1, time, frame_id)

    def image(self, topic, time, encoding, pixels, stamp=None, frame_id="color"):
        data, header = (
            np.frombuffer(pixels.tobytes(), np.uint8),
            self.header(time if stamp is None else stamp, frame_id),
        )
        self.messages.append(
            (
                topic,
                time,
                self.new("sensor_msgs/Image", header, *pixels.shape[:2], encoding, 0, len(data) // len(pixels), data),
            )
        )

    def info(self, topic, camera=CAMERA, model="plumb_bob", distortion=(0.0,) * 5):
        matrices = (
            np.array(distortion),
            camera.matrix.ravel(),
            np.eye(3).ravel(),
            (camera.matrix @ np.eye(3, 4)).ravel(),
        )
        whole = self.new("sensor_msgs/RegionOfInterest", 0, 0, 0, 0, False)
        self.messages.append(
            (
                topic,
                START,
                self.new(
                    "sensor_msgs/CameraInfo",
                    self.header(START),
                    camera.height,
                    camera.width,
                    model,
                    *matrices,
                    0,
                    0,
                    whole,
                ),
            )
        )

    def link(self, topic, time, parent, child, pose):
        shift, turn = (
            self.new("geometry_msgs/Vector3", *pose[:3, 3]),
            self.new("geometry_msgs/Quaternion", *quaternion_of(pose)),
        )
        link = self.new(
            "geometry_msgs/TransformStamped",
            self.header(time, parent),
            child,
            self.new("geometry_msgs/Transform", shift, turn),
        )
        self.messages.append((topic, time, self.new("tf2_msgs/TFMessage", [link])))

    def clip(self, color=range(10), depth=range(10), topics=REALSENSE, delay=0.0, stamp=None, scale=None):
        """`stamp` maps (is depth, time) to the stamp. With `scale`, depth is floats in that many units a metre."""
        self.info(topics.color_info)
        for index in sorted({*color, *depth}):
            time, metres = frame(index).time, frame(index).depth
            if index in color:
                self.image(topics.color, time, "rgb8", frame(index).color, stamp and stamp(False, time))
            if index in depth:
                pixels = (
                    ("32FC1", metres * np.float32(scale)) if scale else ("16UC1", np.rint(1000 * metres).astype("<u2"))
                )
                self.image(topics.depth, time + delay, *pixels, stamp and stamp(True, time))
        return self

    def write(self, path, storage="mcap", compression=None):
        """`compression` is a ROS 1 format, or a rosbag2 mode."""
        if self.ros1:
            writer, serialize = rosbag1.Writer(path), self.store.serialize_ros1
            writer.chunk_threshold = 30_000
            if compression:
                writer.set_compression(rosbag1.Writer.CompressionFormat[compression])
        else:
            writer = rosbag2.Writer(path, version=8, storage_plugin=rosbag2.StoragePlugin[storage.upper()])
            serialize = self.store.serialize_cdr
            if compression:
                writer.set_compression(rosbag2.CompressionMode[compression], rosbag2.CompressionFormat.ZSTD)
        connections = {}
        with writer:
            for topic, time, message in self.messages:
                if topic not in connections:
                    connections[topic] = writer.add_connection(topic, message.__msgtype__, typestore=self.store)
                writer.write(connections[topic], round(time * 1e9), serialize(message, message.__msgtype__))
        return path


def data_file(bag):
    return bag if bag.is_file() else next(file for file in bag.iterdir() if file.name != "metadata.yaml")
