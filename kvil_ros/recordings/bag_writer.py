"""Frames written as a RealSense's driver and `ros2 bag record` would."""

from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from rosbags import rosbag2

from kvil_ros.recordings.bag_index import typestore
from kvil_ros.recordings.folder_writer import millimetres
from kvil_ros.recordings.frame import Frame
from kvil_ros.recordings.topics import CameraTopics

REALSENSE = CameraTopics(
    "/camera/camera/color/image_raw",
    "/camera/camera/aligned_depth_to_color/image_raw",
    "/camera/camera/color/camera_info",
    "/camera/camera/aligned_depth_to_color/camera_info",
)
OPTICAL_FRAME = "camera_color_optical_frame"


def camera_messages(frame: Frame, topics: CameraTopics, new: Callable[..., Any]) -> Iterator[tuple[str, Any]]:
    """(topic, message) for one frame. `new("std_msgs/Header", **fields)` makes a message of either library."""
    second, nanosecond = divmod(round(frame.time * 1e9), 10**9)
    stamp = new("builtin_interfaces/Time", sec=second, nanosec=nanosecond)
    camera = frame.camera
    common = {
        "header": new("std_msgs/Header", stamp=stamp, frame_id=OPTICAL_FRAME),
        "height": camera.height,
        "width": camera.width,
    }
    info = new(
        "sensor_msgs/CameraInfo",
        **common,
        distortion_model="plumb_bob",
        d=np.zeros(5),
        k=camera.matrix.ravel(),
        r=np.eye(3).ravel(),
        p=(camera.matrix @ np.eye(3, 4)).ravel(),
        binning_x=0,
        binning_y=0,
        roi=new("sensor_msgs/RegionOfInterest", x_offset=0, y_offset=0, height=0, width=0, do_rectify=False),
    )
    yield topics.color_info, info
    yield topics.depth_info, info
    for topic, encoding, pixels in (
        (topics.color, "rgb8", frame.color),
        (topics.depth, "16UC1", millimetres(frame.depth)),
    ):
        data = np.frombuffer(pixels.tobytes(), np.uint8)
        step = len(data) // camera.height
        yield topic, new("sensor_msgs/Image", **common, encoding=encoding, is_bigendian=0, step=step, data=data)


def write_bag(frames: Iterable[Frame], path: Path) -> None:
    """A ROS 2 MCAP bag in the new folder `path`."""
    store = typestore(ros1=False)

    def new(kind: str, **fields: Any) -> Any:
        return store.types[kind.replace("/", "/msg/")](**fields)

    connections = {}
    with rosbag2.Writer(path, version=8, storage_plugin=rosbag2.StoragePlugin.MCAP) as writer:
        for frame in frames:
            for topic, message in camera_messages(frame, REALSENSE, new):
                kind = message.__msgtype__
                if topic not in connections:
                    connections[topic] = writer.add_connection(topic, kind, typestore=store)
                writer.write(connections[topic], round(frame.time * 1e9), store.serialize_cdr(message, kind))
