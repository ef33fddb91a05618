"""A parallel gripper as three boxes. Its own frame is between the fingertips, points along z and closes along x."""

from itertools import product

import numpy as np

from kvil_ros.common.compiling import compiled
from kvil_ros.control.settings import ControlSettings
from kvil_ros.geometry.rigid import invert, pose_from, rotation_from, transform

_SIGNS = np.array(list(product((-1, 1), repeat=3)))
_MOST_INSIDE = 0.1  # of a load's points. The body's box has empty corners, into which a few may reach


@compiled
def _square_gap(boxes: np.ndarray, k: int, x: float, y: float, z: float) -> float:
    """The squared distance from the point (x, y, z) to box `k` of (B, 2, 3) centres and half sizes. 0 inside it."""
    square = max(abs(x - boxes[k, 0, 0]) - boxes[k, 1, 0], 0.0) ** 2
    square += max(abs(y - boxes[k, 0, 1]) - boxes[k, 1, 1], 0.0) ** 2
    return square + max(abs(z - boxes[k, 0, 2]) - boxes[k, 1, 2], 0.0) ** 2


@compiled
def _least_gaps(to_boxes: np.ndarray, boxes: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The (P,) least metres from (P, 3) points to any box, over all poses of the boxes.

    Args:
        to_boxes: (T, 4, 4), from the points' frame to that of the boxes.
        boxes: (B, 2, 3), their centres and half sizes.
    """
    squares = np.full(len(points), np.inf)
    for pose in to_boxes:
        for n in range(len(points)):
            a, b, c = points[n, 0], points[n, 1], points[n, 2]
            x = pose[0, 0] * a + pose[0, 1] * b + pose[0, 2] * c + pose[0, 3]
            y = pose[1, 0] * a + pose[1, 1] * b + pose[1, 2] * c + pose[1, 3]
            z = pose[2, 0] * a + pose[2, 1] * b + pose[2, 2] * c + pose[2, 3]
            for k in range(len(boxes)):
                squares[n] = min(squares[n], _square_gap(boxes, k, x, y, z))
    return np.sqrt(squares)


@compiled
def _any_within(pose: np.ndarray, boxes: np.ndarray, points: np.ndarray, gap: float) -> bool:
    """Whether any of (P, 3) points is within `gap` metres of (B, 2, 3) boxes whose frame has that (4, 4) `pose`."""
    for n in range(len(points)):
        a, b, c = points[n, 0] - pose[0, 3], points[n, 1] - pose[1, 3], points[n, 2] - pose[2, 3]
        x = pose[0, 0] * a + pose[1, 0] * b + pose[2, 0] * c
        y = pose[0, 1] * a + pose[1, 1] * b + pose[2, 1] * c
        z = pose[0, 2] * a + pose[1, 2] * b + pose[2, 2] * c
        for k in range(len(boxes)):
            if _square_gap(boxes, k, x, y, z) <= gap**2:
                return True
    return False


class Jaws:
    """Poses are the tool's, in the base frame, and widths are metres between the fingers.

    Attributes:
        placement: (4, 4), its own frame in the tool's.
        middle: (4, 4), the middle between the fingers in its own frame.
        finger, body: (3,) sizes.
        opening: The largest width.
    """

    def __init__(self, settings: ControlSettings) -> None:
        self.placement = pose_from(rotation_from([0, 0, settings.gripper_turn]), (0, 0, settings.gripper_reach))
        self.finger, self.body = np.array(settings.gripper_finger), np.array(settings.gripper_body)
        self.opening, self.middle = settings.gripper_opening, pose_from(None, (0, 0, -self.finger[2] / 2))
        self._retraction, (thickness, _, length) = settings.gripper_retraction, self.finger
        fingers = [((side * thickness / 2, 0, -length / 2), self.finger / 2) for side in (-1, 1)]
        self._closed = np.array([((0, 0, -length - self.body[2] / 2), self.body / 2), *fingers])

    def boxes(self, width: float) -> np.ndarray:
        """(3, 2, 3): the centres and half sizes of the body and the fingers, in its own frame."""
        boxes = self._closed.copy()
        boxes[1, 0, 0] -= width / 2
        boxes[2, 0, 0] += width / 2
        return boxes

    def retraction(self, width: float) -> float:
        """Metres by which the tips fall short of its own frame. Jointed fingers swing back as they open.

        The boxes ignore that, and so cover the fingers wherever they are. The power fits a Robotiq 2F-85 within 1 mm.
        """
        return self._retraction * (max(width, 0.0) / self.opening) ** 2.5

    def is_clear(self, own: np.ndarray, width: float, points: np.ndarray, gap: float) -> bool:
        """Whether it keeps `gap` metres from (P, 3) points, with its own frame at a (4, 4) pose."""
        return not _any_within(own, self.boxes(width), points, gap)

    def is_penetrated(self, tool: np.ndarray, points: np.ndarray) -> bool:
        """Whether a load's (P, 3) points lie inside the gripper's body, with the tool at a (4, 4) pose.

        No real load does. A track does, if it has left its object for the gripper.
        """
        centre, half = self._closed[0]
        is_inside = (np.abs(transform(invert(tool @ self.placement), points) - centre) < half).all(1)
        return bool(is_inside.mean() > _MOST_INSIDE)

    def tool_at(self, own: np.ndarray) -> np.ndarray:
        """The tool's poses that put the frame between the fingertips at (..., 4, 4) poses."""
        return own @ invert(self.placement)

    def gaps(self, poses: np.ndarray, width: float, points: np.ndarray) -> np.ndarray:
        """The (P,) least metres from the gripper to (P, 3) points, over (T, 4, 4) poses of the tool."""
        return _least_gaps(invert(poses @ self.placement), self.boxes(width), np.ascontiguousarray(points))

    def heights(self, poses: np.ndarray, width: float, table: np.ndarray) -> np.ndarray:
        """The (T,) metres of the gripper's lowest corner above a (4,) plane, at (T, 4, 4) poses of the tool."""
        boxes, planes = self.boxes(width), table @ poses @ self.placement
        corners = (boxes[:, :1] + _SIGNS * boxes[:, 1:]).reshape(-1, 3)
        return (planes[:, :3] @ corners.T + planes[:, 3:]).min(1)
