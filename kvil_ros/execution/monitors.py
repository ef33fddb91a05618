"""The monitors of a target and of a load. They run between two steps of the control loop, so each call is short."""

import math

import numpy as np

from kvil_ros.control.controller import Controller
from kvil_ros.control.scene import Observation, SceneFollower
from kvil_ros.control.settings import ControlSettings
from kvil_ros.documents.surroundings import GONE, Surroundings
from kvil_ros.execution.senses import displacement
from kvil_ros.geometry.fit import lengths, principal_axes
from kvil_ros.geometry.rigid import pose_from_quaternion, transform
from kvil_ros.planning.collision.jaws import Jaws
from kvil_ros.skill.model import BACK

FOLLOWED = 0.025  # metres from its planned place up to which the collision check of a plan holds for a target
_MOVED_FOR, ASTRAY_FOR = 0.15, 0.35  # seconds for which observations must agree, since one wrong fit proves nothing
_SLID = 0.012  # metres
_ELONGATED, _SECTION = 3.0, 0.015  # times as long as wide; and metres along such a load to either side of the fingers
_RISE = 0.01  # metres by which a fit's error may raise a load


class TargetMonitor:
    """Whether an object stays where the arm takes it to be.

    Args:
        points: Its (P, 3) when the plan was made.
        time: From which it counts as unseen.

    Attributes:
        expected: (P, 3), where the arm takes it to be now.
        confirmed_at: The time of the last image that showed it there.
        has_moved, is_gone: Whether images have shown it elsewhere, or its place empty.
    """

    def __init__(self, name: str, points: np.ndarray, time: float, settings: ControlSettings) -> None:
        self.name, self.expected, self.confirmed_at = name, points, time
        self.has_moved = self.is_gone = False
        self._planned, self._settings, self._astray_since = points, settings, math.inf

    @property
    def is_in_doubt(self) -> bool:
        """Whether the last observation of it was elsewhere."""
        return self._astray_since < math.inf

    def see(self, observation: Observation, leeway: float = 0.0, is_followed: bool = False) -> None:
        """Take an observation.

        Args:
            leeway: Metres from its planned place that it may be. With 0, it must keep within `max_residual` of where
                it is expected.
            is_followed: Whether the arm's motion takes up what it has moved.
        """
        if (points := observation.points.get(self.name)) is None:
            return
        shift = displacement(self._planned if leeway else self.expected, points)
        if shift <= (leeway or self._settings.max_residual):
            self.confirmed_at, self._astray_since, self.is_gone = observation.time, math.inf, False
            self.expected = points if is_followed else self.expected
        elif shift < math.inf and observation.confidence[self.name] >= self._settings.min_confidence:
            self._astray_since = min(self._astray_since, observation.time)
            self.has_moved |= observation.time - self._astray_since > _MOVED_FOR

    def survey(self, seen: Surroundings) -> None:
        """Take a depth image. It tells an object that is gone from one that is hidden."""
        if seen.view is not None and seen.time > self.confirmed_at:
            self.is_gone = seen.view.shares(self.expected[np.isfinite(self.expected[:, 0])])[1] > GONE


def has_risen(expected: np.ndarray, seen: np.ndarray) -> bool:
    """Whether a load is seen higher than the gripper holds it. Both are (P, 3) points in the base frame.

    What hangs free slips and turns downwards only. So it is the track that has climbed onto the gripper.
    """
    return bool(np.nanmean(seen[:, 2] - expected[:, 2]) > _RISE)


def slide_at(fingers: np.ndarray, expected: np.ndarray, seen: np.ndarray) -> float:
    """Metres by which a load has slid at the fingers, however it has turned about them.

    That is how far its nearest point has moved. For a stick it is the middle of its cross-section there, since a track
    hardly shows how a stick spins about its own length.

    Args:
        fingers: (3,) metres, the place between the fingertips.
        expected, seen: (P, 3) metres in the same frame, as the gripper holds the load and as the camera shows it.
            Points that were not seen are NaN.
    """
    (length, width, _), (along, *_) = principal_axes(expected)
    nearest = lengths(expected - fingers).argmin()
    gripped = np.abs((expected - expected[nearest]) @ along) < _SECTION if length > _ELONGATED * width else [nearest]
    shifts = (seen - expected)[gripped]
    shifts = shifts[np.isfinite(shifts[:, 0])]
    return float(lengths(shifts.mean(0))) if len(shifts) else 0.0


class LoadMonitor:
    """Whether the camera shows the load in the gripper. Small slips are passed on to the running plan.

    Attributes:
        has_slipped: Whether it is far from where it sat.
        slid_for: Seconds for which it has seemed to have slid along the fingers. A track may do that too.
    """

    def __init__(self, controller: Controller, follower: SceneFollower) -> None:
        self._controller, self._follower, self._astray_since = controller, follower, math.inf
        self.has_slipped, self.slid_for, self._slid_since = False, 0.0, math.inf
        self._jaws = Jaws(controller.settings)

    def see(self, observation: Observation, fingers_hold: bool) -> None:
        """Compare an observation of the load with where the gripper holds it.

        Args:
            observation: In the base frame, with the calibration's error taken out.
            fingers_hold: Whether something keeps the fingers apart.
        """
        controller, plan = self._controller, self._controller.plan
        assert plan is not None
        points, state = (
            observation.points.get(plan.slave),
            controller.states.at(observation.time, controller.settings.state_timeout),
        )
        if points is None or state is None or points.shape != plan.held.shape or not controller.settings.follow_scene:
            return
        tool = pose_from_quaternion(state[:3], state[3:7])
        if fingers_hold and self._is_putting_down():
            return
        hangs_free = not controller.records[controller.stage]["push_reach"]
        has_climbed = hangs_free and has_risen(transform(tool, plan.held), points)
        if fingers_hold and (has_climbed or self._jaws.is_penetrated(tool, points)):
            self._astray_since, self._slid_since, self.slid_for = math.inf, math.inf, 0.0
            return
        has_slid = fingers_hold and self._is_off_the_fingers(points, tool)
        is_sure = observation.confidence[plan.slave] >= controller.settings.min_confidence
        self._slid_since = min(self._slid_since, observation.time) if has_slid and is_sure else math.inf
        self.slid_for = max(observation.time - self._slid_since, 0.0)
        if has_slid:
            return
        in_hand = self._follower.see_slave(points, state, observation.time, controller.stage)
        self._astray_since = math.inf if in_hand else min(self._astray_since, observation.time)
        self.has_slipped |= observation.time - self._astray_since > ASTRAY_FOR

    def _is_putting_down(self) -> bool:
        """Whether the load is being lowered by force. That goes on however far it has turned in the grip."""
        controller = self._controller
        record, plan = controller.records[controller.stage], controller.plan
        is_back = plan is not None and plan.stages[controller.stage].role == BACK and record["share"] >= 1
        return bool(record["bears"] or is_back)

    def _is_off_the_fingers(self, points: np.ndarray, tool: np.ndarray) -> bool:
        """Whether the load has slid at the fingers, and not just turned about them.

        `points` are its (P, 3) in the base frame, and `tool` is the tool's (4, 4) pose at that time.
        """
        controller = self._controller
        assert controller.plan is not None
        fingers = transform(tool, np.array([0, 0, controller.settings.gripper_reach]))
        return slide_at(fingers, transform(tool, controller.plan.held), points) > _SLID
