"""What perception publishes for people to look at. Each is made only while someone subscribes."""

import math
from array import array

import numpy as np
from rclpy.node import Node
from sensor_msgs.msg import CompressedImage, Image, PointCloud2, PointField
from std_msgs.msg import Header

from kvil_ros.perception.detection import Detection
from kvil_ros.perception.photographing import jpeg_of
from kvil_ros.perception.tracking.overlay import draw_overlay
from kvil_ros.recordings.frame import Frame
from kvil_ros.ros.plumbing.messages import new_message

_PERIOD = 0.49  # seconds between snapshots, and between clouds; just under a whole number of any camera's periods
_SNAPSHOT_WIDTH = 640  # pixels
_CLOUD_POINTS = 40_000  # at most
_POINT = np.dtype([("xyz", "<f4", 3), ("bgr", "u1", 3), ("unused", "u1")])  # as PCL packs a coloured point


def cloud_message(frame: Frame, header: Header) -> PointCloud2:
    """The frame's coloured points in the camera's optical frame, thinned."""
    step = math.ceil(math.sqrt(frame.depth.size / _CLOUD_POINTS))
    places = frame.camera.cloud(frame.depth, step=step)
    points = np.zeros(len(places), _POINT)
    points["xyz"], points["bgr"] = places, frame.color[::step, ::step, ::-1][frame.depth[::step, ::step] > 0]
    names = ("x", "y", "z", "rgb")
    return PointCloud2(
        header=header,
        height=1,
        width=len(points),
        fields=[
            PointField(name=name, offset=4 * n, datatype=PointField.FLOAT32, count=1) for n, name in enumerate(names)
        ],
        point_step=_POINT.itemsize,
        row_step=points.nbytes,
        data=array("B", points.tobytes()),
        is_dense=True,
    )


class Displays:
    """kvil/overlay for every frame, and kvil/snapshot and kvil/cloud twice a second."""

    def __init__(self, node: Node) -> None:
        self._overlays = node.create_publisher(Image, "kvil/overlay", 2)
        self._snapshots = node.create_publisher(CompressedImage, "kvil/snapshot", 2)
        self._clouds = node.create_publisher(PointCloud2, "kvil/cloud", 1)
        self._last = -math.inf

    def show(self, frame: Frame, header: Header, found: dict[str, Detection]) -> None:
        """`header` is that of the frame's colour image."""
        if due := not 0 <= frame.time - self._last < _PERIOD:
            self._last = frame.time
        if due and self._clouds.get_subscription_count():
            self._clouds.publish(cloud_message(frame, header))
        whole, small = self._overlays.get_subscription_count(), due and self._snapshots.get_subscription_count()
        if not (whole or small):
            return
        pixels = draw_overlay(frame, found)
        if whole:
            height, width = pixels.shape[:2]
            fields = {"height": height, "width": width, "encoding": "rgb8", "step": 3 * width}
            self._overlays.publish(new_message("sensor_msgs/Image", header=header, data=pixels, **fields))
        if small:
            jpeg = jpeg_of(pixels, _SNAPSHOT_WIDTH)[0]
            self._snapshots.publish(new_message("sensor_msgs/CompressedImage", header=header, format="jpeg", data=jpeg))
