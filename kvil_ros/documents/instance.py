"""One of the objects that the camera shows."""

from dataclasses import dataclass

import numpy as np

from kvil_ros.geometry.rigid import pose_from, rotation_from


@dataclass(frozen=True, eq=False)
class Instance:
    """What `Client.objects` lists.

    Attributes:
        id: Such as cup-2. It lasts for as long as the object is followed, or stays where it is.
        name: Its kind.
        pose: (4, 4), its level frame in the arm's base frame. The origin is the mean of its points, z points up, and
            x points towards the same part on every instance of the kind.
        size: (3,) metres along those axes.
        confidence: From 0 to 1. A goal needs 0.6 by default.
        time: The image's stamp, in seconds.
        followed: Whether a goal that names no instance would use this one.
    """

    id: str
    name: str
    pose: np.ndarray
    size: np.ndarray
    confidence: float
    time: float
    followed: bool

    @property
    def position(self) -> np.ndarray:
        """(3,) metres in the arm's base frame."""
        return self.pose[:3, 3]


def level_frame(points: np.ndarray) -> np.ndarray:
    """The (4, 4) pose that `Instance` describes, for an object's (P, 3) points in a frame whose z is up.

    The first points of an object model are its outermost ones. Each counts half as much as the one before, so that the
    heading is defined also where the very first lies on the vertical axis.
    """
    centre = points.mean(0)
    x, y, _ = 0.5 ** np.arange(len(points)) @ (points - centre)
    return pose_from(rotation_from([0, 0, np.arctan2(y, x)]), centre)
