"""Turning images upright. The pretrained networks have seen the world that way, and a table is below what is on it."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from kvil_ros.geometry.camera import Camera
from kvil_ros.geometry.fit import diameter, lengths
from kvil_ros.geometry.rigid import pose_from
from kvil_ros.perception.detection import Detection
from kvil_ros.perception.picture import Picture
from kvil_ros.perception.planes import Backdrop, Plane
from kvil_ros.perception.segmentation.clusters import cluster_labels, largest_labels, off_planes
from kvil_ros.recordings.frame import Frame

_QUARTER_TURN = np.array([[0, 1, 0], [-1, 0, 0], [0, 0, 1.0]])  # of the optical axes, with the image anticlockwise
_LOOKING_DOWN = 0.5  # the length of `up` within the image's plane, below which no side of the image is the top
_ROLL = np.radians(60)  # up to which an image stays as it is; beyond 45 degrees, so that none flips to and fro
_THINGS, _LEAST_PIXELS = 12, 30
_RESTING, _BESIDE = 0.04, 0.1  # metres from a thing's foot to the plane, and to the part of it that is seen
_FLAT = 0.15  # of its width, which its height must exceed
_CLEAR_LEAD = 3.0


@dataclass(frozen=True)
class Orientation:
    """By how many `quarter_turns`, anticlockwise, a camera's images are turned to be upright."""

    quarter_turns: int = 0

    @property
    def rotation(self) -> np.ndarray:
        """(3, 3), from the camera's optical frame to that of the upright image."""
        return np.linalg.matrix_power(_QUARTER_TURN, self.quarter_turns)

    def given(self, up: np.ndarray) -> "Orientation":
        """For a (3,) unit vector against gravity, in the camera's optical frame. This orientation, if it will do."""
        right, down = (self.rotation @ up)[:2]
        roll = np.arctan2(right, -down)
        if np.hypot(right, down) < _LOOKING_DOWN or abs(roll) < _ROLL:
            return self
        return Orientation((self.quarter_turns + round(roll / (np.pi / 2))) % 4)

    def camera(self, camera: Camera) -> Camera:
        """The intrinsics of the upright image."""
        for _ in range(self.quarter_turns):
            camera = Camera(camera.height, camera.width, camera.fy, camera.fx, camera.cy, camera.width - 1 - camera.cx)
        return camera

    def pixel(self, pixel: tuple[int, int], camera: Camera) -> tuple[int, int]:
        """Where a (column, row) of a `camera` is in the upright image."""
        (column, row), (width, height) = pixel, (camera.width, camera.height)
        for _ in range(self.quarter_turns):
            column, row, width, height = row, max(width - 1 - column, 0), height, width
        return column, row

    def upright(self, frame: Frame) -> Frame:
        """The frame as a camera that is turned upright would take it. Without a pose, the real camera is its world."""
        if not self.quarter_turns:
            return frame

        def turned(image: np.ndarray) -> np.ndarray:
            return np.ascontiguousarray(np.rot90(image, self.quarter_turns))

        pose = (np.eye(4) if frame.camera_to_world is None else frame.camera_to_world) @ pose_from(self.rotation.T)
        masks = {name: turned(mask) for name, mask in frame.masks.items()}
        return Frame(frame.time, turned(frame.color), turned(frame.depth), self.camera(frame.camera), pose, masks)

    def turned_back(self, detection: Detection) -> Detection:
        """What was found in an upright frame, for the frame as the camera took it."""
        if not self.quarter_turns:
            return detection
        mask, surface = detection.mask, detection.surface
        return replace(
            detection,
            points=detection.points @ self.rotation,
            mask=None if mask is None else np.ascontiguousarray(np.rot90(mask, -self.quarter_turns)),
            surface=None if surface is None else lambda: surface() @ self.rotation,
        )


def _stands_on(points: np.ndarray, plane: Plane) -> bool:
    """Whether a thing's (N, 3) points rise from a plane, where that is seen. What hangs on a wall is mostly flat."""
    heights, width = plane.heights(points), diameter(points)
    foot = points.mean(0) - heights.mean() * plane.normal
    rises = abs(heights.min()) < _RESTING and heights.max() > max(_RESTING, _FLAT * width)
    return bool(rises and lengths(plane.points - foot).min() < _BESIDE + width / 2)


def _votes(frame: Frame) -> np.ndarray:
    """(4,) votes that the image must be turned by 0, 1, 2 or 3 quarter turns to be upright.

    Things stand on tables and floors, and not on walls. So each plane votes for the turn that would make it level, by
    the sizes in pixels of the things that stand on it. A thing that the image's border cuts off does not count.
    """
    planes, picture, votes = Backdrop().planes_in(frame), Picture.of(frame), np.zeros(4)
    labels = cluster_labels(picture, off_planes(picture, planes))
    cut_off = {*labels[[0, -1]].ravel(), *labels[:, [0, -1]].ravel()}
    things = [picture.points[labels == n] for n in largest_labels(labels, _THINGS, _LEAST_PIXELS) if n not in cut_off]
    for plane in planes:
        standing = [thing for thing in things if _stands_on(thing, plane)]
        votes[Orientation().given(plane.normal).quarter_turns] += sum(np.sqrt(len(thing)) for thing in standing)
    return votes


def orientation_of_scene(frames: Iterable[Frame]) -> Orientation:
    """By the plane that things stand on in some frames. No turn, unless a plane that needs one clearly leads."""
    votes = np.sum([_votes(frame) for frame in frames], 0)
    return Orientation(int(votes.argmax()) if votes.max() > _CLEAR_LEAD * votes[0] else 0)
