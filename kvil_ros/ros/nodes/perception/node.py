"""Images in, object points out."""

import io
import time
from pathlib import Path
from typing import Any

import numpy as np
from geometry_msgs.msg import PointStamped
from rclpy.executors import Executor
from rclpy.node import Node
from std_msgs.msg import Header

from kvil_ros import msg
from kvil_ros.common.errors import KvilError
from kvil_ros.documents.tracks import HAND, HEADING_UNSURE
from kvil_ros.geometry.rigid import pose_from, transform
from kvil_ros.msg import Observation
from kvil_ros.perception.models.model import ObjectModel, load_object_model, read_object_model
from kvil_ros.perception.planes import Backdrop
from kvil_ros.perception.preprocessing.orientation import Orientation
from kvil_ros.perception.surveying import survey
from kvil_ros.perception.tracking.tracker import Tracker
from kvil_ros.recordings.frame import Frame
from kvil_ros.ros.nodes.perception.displays import Displays
from kvil_ros.ros.nodes.perception.listing import Catalogue, Listing
from kvil_ros.ros.nodes.perception.mount import Mount
from kvil_ros.ros.plumbing.camera import LiveCamera, Transforms
from kvil_ros.ros.plumbing.declaring import declare
from kvil_ros.ros.plumbing.diagnostics import OK, WARN, Diagnostics, Rate
from kvil_ros.ros.plumbing.finding import CameraFinder
from kvil_ros.ros.plumbing.messages import object_message, stamp_of, surroundings_message, survey_message
from kvil_ros.ros.plumbing.parameters import PerceptionParameters, names_in
from kvil_ros.ros.plumbing.qos import LATCHED

_KEPT_MODELS = 8  # of skills that were loaded before, so that changing back is quick
_SURVEY_PERIOD = 0.19  # seconds; just under a whole number of any camera's periods


class PerceptionNode(Node):
    """kvil_perception. Its topics and parameters are in docs/reference.md."""

    def __init__(self) -> None:
        super().__init__("kvil_perception")
        (parameters,) = declare(self, PerceptionParameters)
        self._names = names_in(parameters.objects)
        self._catalogues: dict[str, Catalogue] = {}  # by the id of their model, with the present one last
        self._listing = Listing(self, parameters.base_frame)
        self._model_id = self._model_problem = ""
        if parameters.model:
            self._use(load_object_model(Path(parameters.model).expanduser()), self._names)
        else:
            self.create_subscription(msg.ObjectModel, "kvil/object_model", self._receive_model, LATCHED)
        self._base = parameters.base_frame
        self._transforms = Transforms(self)
        self._mount, self._calibration = (
            Mount(self, self._transforms.tree, parameters.calibration),
            parameters.calibration,
        )
        topics = parameters.camera, parameters.color_topic, parameters.depth_topic
        self._camera = LiveCamera(self, CameraFinder(self, *topics), self._transforms)
        self._choice: Any = None  # waits for the next frame
        self.create_subscription(PointStamped, "kvil/choose", self._receive_choice, 1)
        self._observations = self.create_publisher(Observation, "kvil/observation", 5)
        self._surroundings, self._surveyed = self.create_publisher(msg.Surroundings, "kvil/surroundings", 1), -np.inf
        self._backdrop, self._orientation = Backdrop(), Orientation()
        self._had_pose = False
        self._surveys = self.create_publisher(msg.Survey, "kvil/survey", 1)
        self._displays = Displays(self)
        self._diagnostics = Diagnostics(self, self._report)
        self._rate, self._latency, self._problem = Rate(), 0.0, ""
        self._seen: dict[str, float] = {}

    def _use(self, model: ObjectModel, names: list[str]) -> None:
        if model.scanned or model.appearances:
            import torch  # only a network needs it

            torch.set_num_threads(max(torch.get_num_threads() - 1, 1))  # a core for the controller
        catalogue = self._catalogues.pop(model.id, None) or Catalogue(Tracker(model, names, live=True))
        catalogue.tracker.restart()
        self._catalogues = dict([*self._catalogues.items(), (model.id, catalogue)][-_KEPT_MODELS:])
        self._model_id = model.id
        self._listing.forget()

    @property
    def _tracker(self) -> Tracker | None:
        return self._catalogues[self._model_id].tracker if self._catalogues else None

    def _receive_model(self, message: msg.ObjectModel) -> None:
        """The loaded skill's. Its names are its own, so `objects` says only whether to look for the hand."""
        self._model_problem = ""
        try:
            model = read_object_model(io.BytesIO(message.data))
            if model.id != self._model_id:
                with_hand = HAND in self._names or len(model.names) < 2
                self._use(model, model.names + [HAND] * with_hand)
        except KvilError as error:  # the file is damaged, or the weights that it needs are missing
            self._model_problem = f"the object model on kvil/object_model: {error}"

    def _receive_choice(self, message: PointStamped) -> None:
        self._choice = message

    def _choose(self, frame: Frame, optical: str, choice: PointStamped) -> None:
        """Follow the object at a point, such as one that was clicked in RViz."""
        source, point = choice.header.frame_id, np.array([choice.point.x, choice.point.y, choice.point.z])
        self._transforms.update()
        if (to_camera := self._transforms.tree.lookup(optical, source, frame.time)) is None:
            if self._transforms.tree.connects(optical, source):
                return  # the camera's pose at this stamp is yet to come
            self.get_logger().warning(f"kvil/choose: no transform from {source!r} to {optical}")
        elif name := self._follow(frame, transform(to_camera, point)):
            self.get_logger().info(f"following the {name} that was chosen")
        else:
            self.get_logger().warning("kvil/choose: no object that the model knows is at that point")
        self._choice = None

    def _follow(self, frame: Frame, point: np.ndarray) -> str | None:
        if self._tracker is None or not np.isfinite(point).all():
            return None
        return self._tracker.choose(self._orientation.upright(frame), self._orientation.rotation @ point)

    def tick(self, executor: Executor) -> None:
        """Track the newest frame, if there is one."""
        executor.spin_once(0)
        if (newest := self._camera.newest()) is None:
            time.sleep(0.003)
        else:
            self._perceive(*newest)
        self._diagnostics.update()

    def _turn_upright(self, to_base: np.ndarray) -> bool:
        """Follow the camera's roll, from its (4, 4) pose. Returns whether that has made what was just found void.

        It is not asked while objects are followed: a camera on the wrist would lose them at every quarter turn.
        """
        before, self._orientation = self._orientation, self._orientation.given(to_base[2, :3])
        if self._orientation != before and self._tracker is not None:
            self._tracker.restart()
            self._seen = {}
        return self._orientation != before

    def _perceive(self, frame: Frame, header: Header) -> None:
        if self._choice is not None:
            self._choose(frame, header.frame_id, self._choice)
        may_turn, upright = not (self._seen and self._had_pose), self._orientation.upright(frame)
        found_upright = {} if self._tracker is None else self._tracker.update(upright)
        found = {name: self._orientation.turned_back(detection) for name, detection in found_upright.items()}
        self._seen = {name: detection.confidence for name, detection in found.items()}
        self._transforms.update()  # by now the arm's pose at the image's stamp has arrived
        optical = header.frame_id
        to_base = self._mount.pose(self._base, optical, frame.time)
        self._had_pose |= to_base is not None
        if to_base is not None and may_turn and self._turn_upright(to_base):
            return
        self._problem = (
            "" if to_base is not None else f"no transform from {optical} to {self._base} at the image's stamp"
        )
        if to_base is not None and self._catalogues:
            upright_to_base = to_base @ pose_from(self._orientation.rotation.T)
            self._listing.update(self._catalogues[self._model_id], upright, upright_to_base, found_upright)
        # With no link to the base at all, the camera's frame still serves for teaching.
        if to_base is not None or not self._mount.connects(self._base, optical):
            message = Observation(model_id=self._model_id)
            message.header.stamp, message.header.frame_id = (
                stamp_of(frame.time),
                optical if to_base is None else self._base,
            )
            pose = np.eye(4) if to_base is None else to_base
            message.objects = [
                object_message(name, transform(pose, d.points), d.confidence) for name, d in found.items()
            ]
            self._observations.publish(message)
            self._rate.tick()
            self._latency = 1e-9 * self.get_clock().now().nanoseconds - frame.time
        is_wanted = self._surroundings.get_subscription_count() or self._surveys.get_subscription_count()
        if is_wanted and abs(frame.time - self._surveyed) > _SURVEY_PERIOD and to_base is not None:
            self._surveyed, seen = frame.time, survey(frame, to_base, found, self._backdrop)
            assert seen.view is not None
            surroundings = surroundings_message(seen, self._base)
            self._surveys.publish(survey_message(surroundings, seen.view))
            self._surroundings.publish(surroundings)
        self._displays.show(frame, header, found)

    def _report(self) -> tuple[bytes, str, dict[str, object]]:
        problem = self._camera.problem or self._model_problem or self._problem
        figures: dict[str, object] = {
            "camera rate (Hz)": float(self._camera.rate),
            "rate (Hz)": float(self._rate),
            "latency (s)": self._latency,
            "dropped frames": self._camera.dropped,
            "calibration": self._calibration or "from TF",
        }
        figures |= {f"confidence in {name}": confidence for name, confidence in self._seen.items()}
        doing = f"sees {', '.join(self._seen) or 'nothing'}"
        if self._tracker is None:
            doing = "has no object model yet; record a demonstration or load a skill"
        if unsure := [name for name, confidence in self._seen.items() if confidence == HEADING_UNSURE]:
            problem = problem or f"{doing}, and cannot tell which way round the {unsure[0]} is"
        return WARN if problem else OK, problem or doing, figures
