"""Between ROS messages and arrays."""

import math
from array import array
from dataclasses import replace
from importlib import import_module
from typing import Any

import numpy as np
from builtin_interfaces.msg import Time
from geometry_msgs.msg import Point, TransformStamped

from kvil_ros import msg
from kvil_ros.control.scene import Observation
from kvil_ros.documents.surroundings import DepthView, Surroundings
from kvil_ros.geometry.camera import Camera
from kvil_ros.geometry.rigid import quaternion_of
from kvil_ros.geometry.tree import seconds


def stamp_of(time: float) -> Time:
    """From seconds."""
    second, nanosecond = divmod(round(time * 1e9), 10**9)
    return Time(sec=second, nanosec=nanosecond)


def new_message(kind: str, **fields: Any) -> Any:
    """`kind` is like "sensor_msgs/Image". An image's bytes go in as an array, which rclpy does not check one by one."""
    package, name = kind.split("/")
    if "data" in fields:
        fields["data"] = array("B", fields["data"].tobytes())
    if "d" in fields:
        fields["d"] = fields["d"].tolist()
    return getattr(import_module(f"{package}.msg"), name)(**fields)


def points_message(points: np.ndarray) -> list[Point]:
    """From (..., 3) metres."""
    return [Point(x=x, y=y, z=z) for x, y, z in np.asarray(points, float).reshape(-1, 3).tolist()]


def points_of(messages: list[Point]) -> np.ndarray:
    """(N, 3), from points or vectors."""
    return np.reshape([(point.x, point.y, point.z) for point in messages], (-1, 3))


def object_message(name: str, points: np.ndarray, confidence: float) -> msg.TrackedObject:
    """From (P, 3) metres."""
    return msg.TrackedObject(
        name=name, confidence=float(confidence), points=array("f", points.astype(np.float32).tobytes())
    )


def _triples(numbers: array) -> np.ndarray:
    return np.frombuffer(numbers, np.float32).reshape(-1, 3).astype(float)


def observation_of(message: msg.Observation) -> Observation:
    """Objects whose points are not whole triples are left out."""
    objects = [item for item in message.objects if len(item.points) and len(item.points) % 3 == 0]
    points = {item.name: _triples(item.points) for item in objects}
    return Observation(
        seconds(message.header.stamp), points, {item.name: item.confidence for item in objects}, message.model_id
    )


def surroundings_message(seen: Surroundings, frame: str) -> msg.Surroundings:
    """In a frame of that name."""
    message = msg.Surroundings(eye=seen.eye, table=seen.table, points=object_message("", seen.points, 1).points)
    message.header.frame_id, message.header.stamp = frame, stamp_of(seen.time)
    message.surfaces = [object_message(name, points, 1.0) for name, points in seen.surfaces.items()]
    return message


def surroundings_of(message: msg.Surroundings) -> Surroundings | None:
    """None unless all of it is finite and in whole triples, and the table's normal has unit length."""
    clouds = [message.points, *(item.points for item in message.surfaces)]
    if any(len(numbers) % 3 for numbers in clouds) or not all(map(len, clouds[1:])):
        return None
    points, *surfaces = map(_triples, clouds)
    finite = math.isfinite(sum(numbers.sum() for numbers in (message.eye, message.table, points, *surfaces)))
    if not finite or abs(math.hypot(*message.table[:3]) - 1) > 0.01:
        return None
    named = {item.name: surface for item, surface in zip(message.surfaces, surfaces)}
    return Surroundings(seconds(message.header.stamp), np.array(message.eye), np.array(message.table), points, named)


def survey_message(surroundings: msg.Surroundings, view: DepthView) -> msg.Survey:
    """The surroundings' message with their depth image."""
    camera, depth = view.camera, array("f", view.depth.astype(np.float32).tobytes())
    intrinsics = np.array([camera.fx, camera.fy, camera.cx, camera.cy])
    pose = view.camera_to_base.ravel()
    return msg.Survey(
        surroundings=surroundings, camera_pose=pose, intrinsics=intrinsics, width=camera.width, depth=depth
    )


def survey_of(message: msg.Survey) -> Surroundings | None:
    """As `surroundings_of`. A depth image that is not whole rows, or has no sound camera, is left out."""
    seen, depth, width = surroundings_of(message.surroundings), np.frombuffer(message.depth, np.float32), message.width
    is_sound = width and len(depth) and not len(depth) % width and min(message.intrinsics[:2]) > 0
    if seen is None or not is_sound or not math.isfinite(message.camera_pose.sum() + message.intrinsics.sum()):
        return seen
    camera = Camera(width, len(depth) // width, *message.intrinsics.tolist())
    return replace(seen, view=DepthView(depth.reshape(-1, width), camera, message.camera_pose.reshape(4, 4)))


def transform_message(parent: str, child: str, pose: np.ndarray, time: float = 0.0) -> TransformStamped:
    """From the child's (4, 4) pose in the parent."""
    message = TransformStamped(child_frame_id=child)
    message.header.frame_id, message.header.stamp = parent, stamp_of(time)
    shift, turn = message.transform.translation, message.transform.rotation
    shift.x, shift.y, shift.z = pose[:3, 3].tolist()
    turn.x, turn.y, turn.z, turn.w = quaternion_of(pose).tolist()
    return message
