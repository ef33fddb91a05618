"""A parallel gripper as three boxes. Its own frame is between the fingertips, points along z and closes along x."""

from itertools import product

import numpy as np

from kvil_ros.compiling import compiled
from kvil_ros.control.settings import ControlSettings
from kvil_ros.geometry.rigid import invert, pose_from, rotation_from

_SIGNS = np.array(list(product((-1, 1), repeat=3)))


@compiled
def least_gaps(to_boxes: np.ndarray, boxes: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The (P,) least metres from (P, 3) points to (B, 2, 3) centres and half sizes, over (T, 4, 4) transforms."""
    squares = np.full(len(points), np.inf)
    for pose in to_boxes:
        for n in range(len(points)):
            a, b, c = points[n, 0], points[n, 1], points[n, 2]
            x = pose[0, 0] * a + pose[0, 1] * b + pose[0, 2] * c + pose[0, 3]
            y = pose[1, 0] * a + pose[1, 1] * b + pose[1, 2] * c + pose[1, 3]
            z = pose[2, 0] * a + pose[2, 1] * b + pose[2, 2] * c + pose[2, 3]
            for k in range(len(boxes)):
                square = max(abs(x - boxes[k, 0, 0]) - boxes[k, 1, 0], 0.0) ** 2
                square += max(abs(y - boxes[k, 0, 1]) - boxes[k, 1, 1], 0.0) ** 2
                square += max(abs(z - boxes[k, 0, 2]) - boxes[k, 1, 2], 0.0) ** 2
                squares[n] = min(squares[n], square)
    return np.sqrt(squares)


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

    def boxes(self, width: float) -> np.ndarray:
        """(3, 2, 3): the centres and half sizes of the body and the fingers, in its own frame."""
        thickness, _, length = self.finger
        fingers = [((side * (width + thickness) / 2, 0, -length / 2), self.finger / 2) for side in (-1, 1)]
        return np.array([((0, 0, -length - self.body[2] / 2), self.body / 2), *fingers])

    def tool_at(self, own: np.ndarray) -> np.ndarray:
        """The tool's poses for (..., 4, 4) of its own."""
        return own @ invert(self.placement)

    def gaps(self, poses: np.ndarray, width: float, points: np.ndarray) -> np.ndarray:
        """The (P,) least metres to (P, 3) points, over (T, 4, 4) poses."""
        return least_gaps(invert(poses @ self.placement), self.boxes(width), np.ascontiguousarray(points))

    def heights(self, poses: np.ndarray, width: float, table: np.ndarray) -> np.ndarray:
        """The (T,) metres of its lowest corner above a (4,) plane."""
        boxes, planes = self.boxes(width), table @ poses @ self.placement
        corners = (boxes[:, :1] + _SIGNS * boxes[:, 1:]).reshape(-1, 3)
        return (planes[:, :3] @ corners.T + planes[:, 3:]).min(1)
