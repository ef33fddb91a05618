"""The services kvil/list_objects and kvil/choose_objects, which work on the last frame that was tracked."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from rclpy.node import Node

from kvil_ros import srv
from kvil_ros.common.errors import KvilError, unknown
from kvil_ros.documents.instance import Instance, level_frame
from kvil_ros.documents.tracks import HAND, HEADING_UNSURE
from kvil_ros.geometry.fit import lengths
from kvil_ros.geometry.rigid import invert, transform
from kvil_ros.perception.detection import Detection
from kvil_ros.perception.tracking.identities import Identities
from kvil_ros.perception.tracking.tracker import Tracker
from kvil_ros.recordings.frame import Frame
from kvil_ros.ros.plumbing.conversions import instance_message
from kvil_ros.ros.plumbing.messages import stamp_of

_STALE = 5.0  # seconds of wall time, after which a frame no longer shows the present


@dataclass(eq=False)
class Catalogue:
    """What is known of the objects of one model. It is kept while another skill is loaded.

    Attributes:
        listed: By id, the kind of each object of the last list, and a (3,) point on its surface in the base frame.
    """

    tracker: Tracker
    identities: Identities = field(default_factory=Identities)
    listed: dict[str, tuple[str, np.ndarray]] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class _Tracked:
    """A frame as the tracker had it, its camera's (4, 4) pose in the base frame, and the objects followed in it."""

    catalogue: Catalogue
    frame: Frame
    to_base: np.ndarray
    followed: dict[str, Instance]
    taken_at: float


def _instance(own_id: str, name: str, points: np.ndarray, confidence: float, stamp: float, followed: bool) -> Instance:
    pose = level_frame(points)
    return Instance(own_id, name, pose, np.ptp(transform(invert(pose), points), axis=0), confidence, stamp, followed)


def _middle_of(points: np.ndarray) -> np.ndarray:
    """The one of (N, 3) points that is nearest to their mean, which in a bowl lies in the air."""
    return points[lengths(points - points.mean(0)).argmin()]


class Listing:
    """Perception tells it of each frame. It answers in the node's own thread, so no frame is tracked meanwhile."""

    def __init__(self, node: Node, base_frame: str) -> None:
        self._base_frame = base_frame
        self._last: _Tracked | None = None
        node.create_service(srv.ListObjects, "kvil/list_objects", self._answering(self._list))
        node.create_service(srv.ChooseObjects, "kvil/choose_objects", self._answering(self._choose))

    def forget(self) -> None:
        """The last frame was tracked with another model than the present one."""
        self._last = None

    def update(self, catalogue: Catalogue, frame: Frame, to_base: np.ndarray, found: dict[str, Detection]) -> None:
        """Take the objects `found` in a frame, in the frame of its camera, whose (4, 4) pose is `to_base`."""
        followed = {}
        for name in found.keys() - {HAND}:
            points = transform(to_base, found[name].points)
            own_id = catalogue.identities.of_followed(name, points.mean(0), frame.time)
            followed[name] = _instance(own_id, name, points, found[name].confidence, frame.time, followed=True)
            in_view = points[lengths(found[name].points) <= np.median(lengths(found[name].points))]
            catalogue.listed[own_id] = name, _middle_of(in_view)
        self._last = _Tracked(catalogue, frame, to_base, followed, time.monotonic())

    def _answering(self, serve: Callable[[_Tracked, Any, Any], None]) -> Callable[[Any, Any], Any]:
        def answer(request: Any, response: Any) -> Any:
            try:
                if self._last is None or time.monotonic() - self._last.taken_at > _STALE:
                    raise KvilError("perception tracks nothing: it needs a skill, images and the camera's pose")
                serve(self._last, request, response)
                response.success, self._last = True, replace(self._last, taken_at=time.monotonic())
            except KvilError as error:
                response.message = str(error)
            return response

        return answer

    def _list(self, last: _Tracked, _: srv.ListObjects.Request, response: srv.ListObjects.Response) -> None:
        instances, catalogue = list(last.followed.values()), last.catalogue
        for name, finds in catalogue.tracker.others(last.frame).items():
            clouds = [transform(last.to_base, find.metrics.fit.tracked) for find in finds]
            followed_id = last.followed[name].id if name in last.followed else ""
            ids = catalogue.identities.of_resting(name, [points.mean(0) for points in clouds], followed_id)
            for own_id, points, find in zip(ids, clouds, finds):
                confidence = find.confidence if find.decided else HEADING_UNSURE
                instances.append(_instance(own_id, name, points, confidence, last.frame.time, followed=False))
                catalogue.listed[own_id] = name, transform(last.to_base, _middle_of(find.metrics.explained[0]))
        response.header.frame_id, response.header.stamp = self._base_frame, stamp_of(last.frame.time)
        response.instances = [instance_message(one) for one in sorted(instances, key=lambda one: one.id)]

    def _choose(self, last: _Tracked, request: srv.ChooseObjects.Request, response: srv.ChooseObjects.Response) -> None:
        catalogue = last.catalogue
        if strangers := [own_id for own_id in request.ids if own_id not in catalogue.listed]:
            raise unknown("instance", strangers[0], catalogue.listed)
        chosen = {catalogue.listed[own_id][0]: own_id for own_id in request.ids}
        if len(chosen) < len(set(request.ids)):
            raise KvilError("a goal can use only one instance of each kind")
        for name, own_id in chosen.items():
            if name in last.followed and last.followed[name].id == own_id:
                continue
            point = transform(invert(last.to_base), catalogue.listed[own_id][1])
            if catalogue.tracker.choose(last.frame, point, [name]) is None:
                raise KvilError(f"{own_id} is no longer seen where it was")
            catalogue.identities.let_go(name)
            last.followed.pop(name, None)
        response.stamp = stamp_of(last.frame.time)
