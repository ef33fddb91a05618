"""Draws for RViz, in a process of its own so that drawing never delays the control loop."""

import time
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from rclpy.executors import Executor
from rclpy.node import Node
from std_msgs.msg import ColorRGBA
from visualization_msgs.msg import Marker, MarkerArray

from kvil_ros import msg
from kvil_ros.common.errors import KvilError
from kvil_ros.geometry.rigid import transform
from kvil_ros.report.geometry import sampled_manifold
from kvil_ros.ros.plumbing.declaring import declare
from kvil_ros.ros.plumbing.messages import observation_of, points_message, points_of
from kvil_ros.ros.plumbing.parameters import MarkerParameters
from kvil_ros.ros.plumbing.qos import LATCHED, NEWEST, polled, take
from kvil_ros.skill.file import skill_from_bytes
from kvil_ros.skill.frames import local_frames
from kvil_ros.skill.model import BACK, Skill

_PERIOD = 0.2  # seconds
_FORCE_LENGTH = 0.05  # metres of arrow per m/s^2
_GREY, _ORANGE, _BLUE, _GREEN, _RED = (
    (0.8, 0.8, 0.8),
    (0.9, 0.62, 0.0),
    (0.34, 0.7, 0.91),
    (0.0, 0.62, 0.45),
    (0.84, 0.37, 0.0),
)


def _rgba(color: Sequence[float] | np.ndarray) -> ColorRGBA:
    return ColorRGBA(r=float(color[0]), g=float(color[1]), b=float(color[2]), a=1.0)


def _marker(
    group: str, kind: int, points: np.ndarray, size: float, color: Sequence[float] | np.ndarray = _GREY
) -> Marker:
    """`color` is one RGB triple, or one per point."""
    marker = Marker(
        ns=group, type=kind, points=points_message(points), color=_rgba(_GREY if np.ndim(color) > 1 else color)
    )
    marker.colors = [_rgba(each) for each in np.asarray(color)] if np.ndim(color) > 1 else []
    marker.scale.x, marker.scale.y, marker.scale.z = (size, 2 * size, 0.0) if kind == Marker.ARROW else (size,) * 3
    return marker


def skill_markers(skill: Skill, seen: dict[str, np.ndarray]) -> Iterator[Any]:
    """On the objects in view. While no master is, on its canonical shape at the origin."""
    objects = {
        name: p for name, p in seen.items() if p.shape == np.shape(skill.shapes.get(name, ())) and np.isfinite(p).all()
    }
    stages = [(slave, stage) for slave, own in skill.stages.items() for stage in own if stage.role != BACK]
    masters = {stage.master: objects[stage.master] for _, stage in stages if stage.master in objects}
    if not masters:
        masters = {skill.master: skill.shapes[skill.master]}
        yield _marker("candidates", Marker.SPHERE_LIST, masters[skill.master], 0.003)
    for slave, stage in stages:
        if stage.master in masters:
            frame = local_frames(skill.shapes[stage.master], masters[stage.master], np.array([stage.frame]))[0]
            axes = np.stack([np.zeros((3, 3)), 0.04 * np.eye(3)], 1).reshape(-1, 3)
            yield _marker("frames", Marker.LINE_LIST, transform(frame, axes), 0.003, np.eye(3).repeat(2, 0))
            if slave in objects:
                yield _marker(
                    "keypoints",
                    Marker.SPHERE_LIST,
                    objects[slave][[c.keypoint for c in stage.constraints]],
                    0.014,
                    _ORANGE,
                )
            for constraint in stage.constraints:
                points, density = sampled_manifold(constraint, 16)
                colors = np.add(_BLUE, np.outer(density, np.subtract(_RED, _BLUE)))
                kind = Marker.LINE_STRIP if constraint.manifold.dimension == 1 else Marker.SPHERE_LIST
                size = 0.004 if constraint.manifold.dimension else 0.012
                yield _marker("manifolds", kind, transform(frame, points.reshape(-1, 3)), size, colors)


def motion_markers(state: msg.ControlState | None, path: msg.PlannedPath | None) -> Iterator[Any]:
    """The planned path, the attractors and the forces, while the arm moves."""
    if state is None or not state.keypoints:
        return
    if path is not None and len(path.points) > 1:
        yield _marker("path", Marker.LINE_STRIP, points_of(path.points), 0.003, _GREEN)
    yield _marker("attractors", Marker.SPHERE_LIST, points_of(state.attractors), 0.01, _GREEN)
    for keypoint, force in zip(points_of(state.keypoints), points_of(state.forces)):
        yield _marker("forces", Marker.ARROW, np.array([keypoint, keypoint + _FORCE_LENGTH * force]), 0.004, _RED)


class MarkersNode(Node):
    """kvil_markers."""

    def __init__(self) -> None:
        super().__init__("kvil_markers")
        (parameters,) = declare(self, MarkerParameters)
        self._base = parameters.base_frame
        self._inputs = {
            "observation": polled(self, msg.Observation, "kvil/observation", NEWEST),
            "state": polled(self, msg.ControlState, "kvil/state", NEWEST),
            "path": polled(self, msg.PlannedPath, "kvil/path", LATCHED),
            "skill": polled(self, msg.Skill, "kvil/skill", LATCHED),
        }
        self._latest: dict[str, Any] = dict.fromkeys(self._inputs)
        self._skill: Skill | None = None
        self._publisher = self.create_publisher(MarkerArray, "kvil/markers", LATCHED)
        self._due = 0.0

    def tick(self, executor: Executor) -> None:
        """Draw what is new, a few times a second."""
        executor.spin_once(0.05)
        if time.monotonic() < self._due:
            return
        self._due = time.monotonic() + _PERIOD
        news = {name: message for name, subscription in self._inputs.items() if (message := take(subscription))}
        self._latest |= news
        if "skill" in news:
            try:
                self._skill = skill_from_bytes(bytes(news["skill"].data))
            except KvilError:
                self._skill = None
        # A new skill is drawn even for nobody, so that a late subscriber finds it.
        if "skill" in news or (news and self._publisher.get_subscription_count()):
            self._draw()

    def _draw(self) -> None:
        observation = self._latest["observation"]
        seen = observation_of(observation).points if observation else {}
        markers = [
            _marker("candidates", Marker.SPHERE_LIST, points[np.isfinite(points[:, 0])], 0.003)
            for points in seen.values()
        ]
        markers += skill_markers(self._skill, seen) if self._skill else []
        markers += motion_markers(self._latest["state"], self._latest["path"])
        for number, marker in enumerate(markers, 1):
            marker.id, marker.header.frame_id = number, observation.header.frame_id if observation else self._base
        self._publisher.publish(MarkerArray(markers=[Marker(action=Marker.DELETEALL), *markers]))
