"""A parallel gripper's sizes, and its width at each position of its joint, measured on the URDF's collision shapes."""

from dataclasses import dataclass
from typing import Any
from xml.etree import ElementTree

import numpy as np
import pinocchio

from kvil_ros.common.errors import KvilError
from kvil_ros.geometry.clouds import points_on
from kvil_ros.geometry.rigid import invert, rotation_from, transform
from kvil_ros.planning.collision.links import collision_shapes, triangles_of

_POSITIONS = 9  # of the joint, between which widths are interpolated
_SPACING = 0.005  # metres between the points on a surface
_AT_THE_TIPS = 0.005  # metres from the farthest point, within which a link is a finger's last
_OFF_AXIS = 0.005  # metres by which the closed fingers may miss each other, or the tool's z axis


@dataclass(frozen=True, eq=False)
class GripperShape:
    """What was measured.

    Attributes:
        positions, widths: (N,) of the joint from closed to open, and the metres between the fingers there.
        settings: Values for the `gripper_*` fields of `ControlSettings`.
    """

    positions: np.ndarray
    widths: np.ndarray
    settings: dict[str, Any]


def _mimics(robot: ElementTree.Element, driven: str) -> dict[str, tuple[float, float]]:
    """For the driven joint and each that follows it, the multiplier and the offset. Pinocchio ignores these tags."""
    found = {driven: (1.0, 0.0)}
    for joint in robot.findall("joint"):
        if (mimic := joint.find("mimic")) is not None and mimic.get("joint") == driven:
            found[joint.attrib["name"]] = float(mimic.get("multiplier", 1)), float(mimic.get("offset", 0))
    return found


class _Surfaces:
    """Points on the links that a gripper's joint moves, by their joints, and on the link that carries those."""

    def __init__(self, urdf: str, robot: ElementTree.Element, tool: str, driven: str, palm: str) -> None:
        self._model = model = pinocchio.buildModelFromXML(urdf)
        self._data, self._tool = model.createData(), model.getFrameId(tool)
        rules = _mimics(robot, driven)
        self._mimics = {model.getJointId(name): rule for name, rule in rules.items() if model.existJointName(name)}
        self._points: dict[int, np.ndarray] = {}
        for shape in collision_shapes(model, urdf):
            if shape.parentJoint in self._mimics or model.frames[shape.parentFrame].name == palm:
                triangles = transform(shape.placement.homogeneous, triangles_of(shape.geometry))
                earlier = self._points.get(shape.parentJoint, np.zeros((0, 3)))
                own = np.unique(triangles.reshape(-1, 3), axis=0), points_on(triangles, _SPACING)
                self._points[shape.parentJoint] = np.vstack([earlier, *own])
        self.moving = [joint for joint in self._points if joint in self._mimics]

    def at(self, position: float) -> dict[int, np.ndarray]:
        """With the driven joint at that `position`: by joint, the (P, 3) points of its links in the tool's frame."""
        model, configuration = self._model, np.zeros(self._model.nv)
        for joint, (multiplier, offset) in self._mimics.items():
            configuration[model.joints[joint].idx_v] = multiplier * position + offset
        pinocchio.framesForwardKinematics(
            model, self._data, pinocchio.integrate(model, pinocchio.neutral(model), configuration)
        )
        to_tool = invert(self._data.oMf[self._tool].homogeneous)
        return {
            joint: transform(to_tool @ self._data.oMi[joint].homogeneous, own) for joint, own in self._points.items()
        }


def _sizes(clouds: list[dict[int, np.ndarray]], left: int, right: int) -> dict[str, Any]:
    """The `gripper_*` settings for three boxes that cover the gripper.

    The fingers' boxes begin where all other links end, and the body's covers all that is ever behind that.

    Args:
        clouds: For each position from closed to open, each joint's (P, 3) points in a frame whose x parts the fingers.
        left, right: The joints that carry the two fingertips.
    """
    tips = [float(cloud[right][:, 2].max()) for cloud in clouds]
    others = [own for cloud in clouds for joint, own in cloud.items() if joint not in (left, right)]
    roots = max(own[:, 2].max() for own in others) if others else clouds[0][right][:, 2].min()
    finger, everything = clouds[0][right], np.vstack([own for cloud in clouds for own in cloud.values()])
    finger, body = finger[finger[:, 2] >= roots], everything[everything[:, 2] <= roots]
    if not len(finger):
        raise KvilError("its fingers do not stand out along the tool's z axis")
    return {
        "gripper_reach": tips[0],
        "gripper_retraction": max(tips[0] - tips[-1], 0.0),
        "gripper_finger": (float(finger[:, 0].max()), 2 * float(np.abs(finger[:, 1]).max()), tips[0] - float(roots)),
        "gripper_body": (*(2 * np.abs(body[:, :2]).max(0)).tolist(), float(roots - body[:, 2].min())),
    }


def _measured(surfaces: _Surfaces, positions: np.ndarray) -> GripperShape:
    """Find the two fingers, the axis along which they part and their widths, at the joint's (N,) `positions`."""
    clouds = [surfaces.at(position) for position in positions]
    farthest = {joint: clouds[0][joint][:, 2].max() for joint in surfaces.moving}
    fingers = [joint for joint, tip in farthest.items() if tip > max(farthest.values()) - _AT_THE_TIPS]
    if len(fingers) != 2:
        raise KvilError("it does not have two fingers that point along the tool's z axis")
    travel = clouds[-1][fingers[0]].mean(0) - clouds[0][fingers[0]].mean(0)
    turn = float((np.arctan2(travel[1], travel[0]) + np.pi / 4) % np.pi - np.pi / 4)
    clouds = [{joint: own @ rotation_from([0, 0, turn]) for joint, own in cloud.items()} for cloud in clouds]
    left, right = sorted(fingers, key=lambda joint: clouds[-1][joint][:, 0].mean())
    widths = np.array([cloud[right][:, 0].min() - cloud[left][:, 0].max() for cloud in clouds])
    if abs(widths[0]) > _OFF_AXIS or (np.diff(widths) <= 0).any():
        raise KvilError("its fingers do not part from gripper_closed_position to gripper_open_position")
    pair = np.vstack([clouds[0][left], clouds[0][right]])[:, :2]
    if np.abs(pair.min(0) + pair.max(0)).max() / 2 > _OFF_AXIS:
        raise KvilError("its fingers do not meet on the tool's z axis")
    widths -= widths[0]
    settings = {"gripper_opening": float(widths[-1]), "gripper_turn": turn} | _sizes(clouds, left, right)
    return GripperShape(positions, widths, settings)


def measure_gripper(urdf: str, tool: str, joint: str, closed: float, opened: float) -> GripperShape | None:
    """Measure a parallel gripper in a URDF. None if that lacks the joint, or the fingers have no collision shapes.

    Args:
        urdf: The text.
        tool: The link along whose z axis the gripper points.
        joint: The one that the driver moves. Others may mimic it.
        closed, opened: Its positions, in radians or metres.
    """
    robot = ElementTree.fromstring(urdf)
    parents = [one.find("parent") for one in robot.findall("joint") if one.get("name") == joint]
    if not parents or parents[0] is None:
        return None
    surfaces = _Surfaces(urdf, robot, tool, joint, parents[0].attrib["link"])
    try:
        return _measured(surfaces, np.linspace(closed, opened, _POSITIONS)) if surfaces.moving else None
    except KvilError as error:
        raise KvilError(f"the URDF's gripper: {error}. Check tool_frame, or give its sizes as parameters") from error
