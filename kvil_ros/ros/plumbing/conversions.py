"""Instances and plans, to and from their messages. This imports little, so that a client starts quickly."""

from collections.abc import Sequence

import numpy as np
from builtin_interfaces.msg import Duration
from geometry_msgs.msg import Point, Pose, Quaternion, Vector3
from std_msgs.msg import Header

from kvil_ros import msg, srv
from kvil_ros.documents.instance import Instance
from kvil_ros.documents.plan import Plan
from kvil_ros.geometry.rigid import pose_from_quaternion, quaternion_of
from kvil_ros.geometry.tree import seconds


def vector_message(values: Sequence[float] | np.ndarray) -> Vector3:
    """From three numbers."""
    x, y, z = map(float, values)
    return Vector3(x=x, y=y, z=z)


def _pose_message(pose: np.ndarray) -> Pose:
    position, turn = dict(zip("xyz", pose[:3, 3].tolist())), dict(zip("xyzw", quaternion_of(pose).tolist()))
    return Pose(position=Point(**position), orientation=Quaternion(**turn))


def _pose_of(message: Pose) -> np.ndarray:
    place, turn = message.position, message.orientation
    return pose_from_quaternion([place.x, place.y, place.z], [turn.x, turn.y, turn.z, turn.w])


def instance_message(one: Instance) -> msg.Instance:
    """Its time goes into the header of the list."""
    shape = {"pose": _pose_message(one.pose), "size": vector_message(one.size)}
    return msg.Instance(id=one.id, name=one.name, confidence=float(one.confidence), followed=one.followed, **shape)


def instance_of(message: msg.Instance, header: Header) -> Instance:
    """With the `header` of the list that it came in."""
    size = np.array([message.size.x, message.size.y, message.size.z])
    pose, time = _pose_of(message.pose), seconds(header.stamp)
    return Instance(message.id, message.name, pose, size, message.confidence, time, message.followed)


def plan_message(plan: Plan) -> srv.Plan.Response:
    """The answer of the service."""
    response = srv.Plan.Response(feasible=plan.feasible, message=plan.reason, needs_contact=plan.needs_contact)
    if plan.joint_names:
        response.trajectory = plan.joint_trajectory()
    response.trajectory.header.frame_id = plan.base_frame
    response.time, response.tool_poses = plan.time.tolist(), [_pose_message(pose) for pose in plan.tool_poses]
    for time, width in plan.gripper:
        second, nanosecond = divmod(round(time * 1e9), 10**9)
        response.gripper.append(msg.GripperEvent(time_from_start=Duration(sec=second, nanosec=nanosecond), width=width))
    return response


def plan_of(response: srv.Plan.Response) -> Plan:
    """From the answer of the service."""
    trajectory, count = response.trajectory, len(response.time)
    return Plan(
        response.feasible,
        response.message,
        trajectory.header.frame_id,
        np.array(response.time),
        np.reshape([_pose_of(pose) for pose in response.tool_poses], (count, 4, 4)),
        list(trajectory.joint_names),
        np.reshape([point.positions for point in trajectory.points], (count, len(trajectory.joint_names))),
        [(seconds(event.time_from_start), event.width) for event in response.gripper],
        response.needs_contact,
    )
