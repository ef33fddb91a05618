"""Looks at a live graph and names what is missing."""

import time
from collections.abc import Iterator
from contextlib import closing, suppress
from dataclasses import asdict
from typing import Any

from diagnostic_msgs.msg import DiagnosticArray
from geometry_msgs.msg import PoseStamped
from rcl_interfaces.srv import GetParameters
from rclpy.parameter import parameter_value_to_python
from rclpy.qos import QoSCompatibility, qos_check_compatible
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import CameraInfo, JointState

from kvil_ros.common.errors import KvilError
from kvil_ros.geometry.tree import seconds
from kvil_ros.recordings.calibration import info_problem
from kvil_ros.recordings.topics import CameraTopics
from kvil_ros.ros.clients.connection import Connection
from kvil_ros.ros.clients.driver_checks import controller_problems, force_problems, joint_state_problems
from kvil_ros.ros.plumbing.camera import Transforms
from kvil_ros.ros.plumbing.diagnostics import OK
from kvil_ros.ros.plumbing.finding import CameraFinder, image_type
from kvil_ros.ros.plumbing.parameters import NODES
from kvil_ros.ros.plumbing.qos import NEWEST, matching_qos
from kvil_ros.ros.plumbing.wiring import drivers_of

_DISCOVERY, _LISTENING = 5.0, 5.0  # seconds
_FIGURES = {  # keys of the controller's diagnostics, and their labels
    "driver": "driver",
    "wrench frame": "wrench frame",
    "set-up": "set-up",
    "force sensor": "force sensor",
    "gripper": "gripper",
    "scheduler": "scheduler",
    "state rate (Hz)": "arm's state (Hz)",
    "rate (Hz)": "control loop (Hz)",
    "period p99 (ms)": "its 99th-percentile period (ms)",
}
_SAMPLING_TIME = 2.0  # seconds for an image of each topic to arrive
_MAX_SKEW = 0.5  # seconds between a stamp and the clock, latency included


class _Examination:
    def __init__(self, connection: Connection) -> None:
        self._connection, self._node = connection, connection.node
        self._transforms = Transforms(self._node)
        self._clock: list[float] = []
        self._statuses: dict[str, Any] = {}
        self._node.create_subscription(
            Clock, "/clock", lambda message: self._clock.append(seconds(message.clock)), NEWEST
        )
        self._node.create_subscription(
            DiagnosticArray, "/diagnostics", lambda m: self._statuses.update({s.name: s for s in m.status}), 50
        )
        connection.spin_until(lambda: not list(self.nodes()), _DISCOVERY)
        connection.spin_until(lambda: False, 1.5)  # for their topics, and a round of diagnostics

    @property
    def _running(self) -> list[str]:
        here = self._node.get_namespace()
        return [name for name, space in self._node.get_node_names_and_namespaces() if space == here]

    def _parameters(self, role: str) -> dict[str, Any]:
        values = asdict(NODES[role][0]()) | {"use_sim_time": False}
        if f"kvil_{role}" not in self._running:
            return values
        response = self._connection.call(GetParameters, f"kvil_{role}/get_parameters", 5.0, names=list(values))
        return dict(zip(values, map(parameter_value_to_python, response.values)))

    def _sample(self, kind: type, topic: str) -> Any:
        heard: list[Any] = []
        subscription = self._node.create_subscription(kind, topic, heard.append, matching_qos(self._node, topic, 1))
        self._connection.spin_until(lambda: heard, _LISTENING)
        self._node.destroy_subscription(subscription)
        return heard[-1] if heard else None

    def _timing(self, topic: str, message: Any, simulated: bool) -> Iterator[str]:
        if message is None:
            yield f"topic: nothing arrives on {topic}"
        elif simulated and not self._clock:
            yield "clock: use_sim_time is set, but nothing publishes /clock"
        else:
            now = self._clock[-1] if simulated else 1e-9 * self._node.get_clock().now().nanoseconds
            if abs(skew := seconds(message.header.stamp) - now) > _MAX_SKEW:
                hint = "set use_sim_time" if self._clock and not simulated else "synchronise the machines' clocks"
                yield f"clock: the stamps on {topic} are {abs(skew):.1f} s {'ahead' if skew > 0 else 'behind'}; {hint}"

    def nodes(self) -> Iterator[str]:
        for role in ("perception", "learner", "controller", "watchdog"):
            if f"kvil_{role}" not in self._running:
                yield f"node: kvil_{role} is not running in {self._node.get_namespace()}"

    def _find_camera(self, settings: dict[str, Any]) -> CameraTopics:
        find = CameraFinder(self._node, settings["camera"], settings["color_topic"], settings["depth_topic"])
        with suppress(KvilError):
            return find()
        time.sleep(_SAMPLING_TIME * find.sampling)
        return find()

    def camera(self) -> Iterator[str]:
        settings = self._parameters("perception")
        try:
            topics = self._find_camera(settings)
        except KvilError as error:
            yield f"camera: {error}"
            return
        for topic in (topics.depth, topics.color):
            image = self._sample(image_type(topic), topic)
            yield from self._timing(topic, image, settings["use_sim_time"])
        info = self._sample(CameraInfo, topics.color_info)
        if problem := "nothing arrives" if info is None else info_problem(info):
            yield f"calibration: {topics.color_info}: {problem}"
        self._transforms.update()
        optical, base = image and image.header.frame_id, settings["base_frame"]
        if optical and not settings["calibration"] and not self._transforms.tree.connects(optical, base):
            yield f"transform: TF does not link {optical} to {base}; run `kvil calibrate`, or publish your calibration"

    def arm(self) -> Iterator[str]:
        if "kvil_controller" not in self._running:
            return
        settings = self._parameters("controller")
        kind, key = (JointState, "joint_topic") if settings["state_source"] == "joints" else (PoseStamped, "pose_topic")
        topic = self._node.resolve_topic_name(settings[key])
        yield from self._timing(topic, self._sample(kind, topic), settings["use_sim_time"])
        keys = ("position_topic",) if settings["position_topic"] else ("wrench_topic", "target_topic")
        outputs = [settings[key] for key in keys if settings[key]]
        # A watchdog that runs says more, in its diagnostics.
        if "kvil_watchdog" not in self._running and not any(drivers_of(self._node, topic) for topic in outputs):
            yield f"topic: no driver subscribes to {' or '.join(map(self._node.resolve_topic_name, outputs))}"
        if kind is JointState:
            yield from joint_state_problems(self._connection, topic)
        yield from controller_problems(self._connection, settings)
        yield from force_problems(self._connection, settings)
        if (
            self.figures().get("scheduler") == "ordinary"
            and settings["realtime_priority"]
            and not settings["use_sim_time"]
        ):
            yield "priority: the control loop has none; add `youruser - rtprio 90` to /etc/security/limits.conf"

    def figures(self) -> dict[str, str]:
        status = self._statuses.get(f"{self._node.get_namespace().rstrip('/')}/kvil_controller")
        values = {entry.key: entry.value for entry in status.values} if status else {}
        return {label: values[key] for key, label in _FIGURES.items() if values.get(key)}

    def quality_of_service(self) -> Iterator[str]:
        for topic, _ in self._node.get_topic_names_and_types():
            for writer in self._node.get_publishers_info_by_topic(topic):
                for reader in self._node.get_subscriptions_info_by_topic(topic):
                    ours = any(end.node_name.removeprefix("kvil_") in NODES for end in (writer, reader))
                    verdict, reason = qos_check_compatible(writer.qos_profile, reader.qos_profile)
                    if ours and verdict == QoSCompatibility.ERROR:
                        why = reason.removeprefix("ERROR: ")
                        yield f"QoS: {reader.node_name} cannot hear {writer.node_name} on {topic}: {why}"

    def diagnostics(self) -> Iterator[str]:
        prefix = f"{self._node.get_namespace().rstrip('/')}/kvil_"
        yield from (
            f"{name}: {s.message}" for name, s in self._statuses.items() if name.startswith(prefix) and s.level != OK
        )


def examine(namespace: str = "") -> tuple[list[str], dict[str, str]]:
    """One line per problem, and what the controller has measured of its arm."""
    with closing(Connection("kvil_doctor", namespace)) as connection:
        examination = _Examination(connection)
        parts = (
            examination.nodes,
            examination.camera,
            examination.arm,
            examination.quality_of_service,
            examination.diagnostics,
        )
        return list(dict.fromkeys(problem for part in parts for problem in part())), examination.figures()
