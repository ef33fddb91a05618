"""One particular object, as the demonstrations showed it."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from kvil_ros.geometry.fit import diameter
from kvil_ros.geometry.rigid import transform
from kvil_ros.perception.models.free_space import FreeSpace
from kvil_ros.perception.picture import color_features_of

_AREA_A_POINT = 1.3  # squared spacings, where points are spread by taking the farthest


@dataclass(frozen=True, eq=False)
class Instance:
    """The sides that were seen, and the space that was seen to be empty. Of the rest, nothing is claimed.

    All is in metres in the instance's own frame, which has z up as it first stood, and x towards the camera then.

    Attributes:
        points: (P, 3) on its surface. Every prefix is evenly spread.
        normals: (P, 3), towards the side from which each point was seen.
        colors: (P, 3) uint8, RGB.
        free_space: Where it is known not to be.
        tracked: (TRACKED_POINTS, 3), where its category's tracked points lie on it. Empty until it has a category.
    """

    points: np.ndarray
    normals: np.ndarray
    colors: np.ndarray
    free_space: FreeSpace = field(default_factory=FreeSpace.unknown)
    tracked: np.ndarray = field(default_factory=lambda: np.zeros((0, 3)))

    @cached_property
    def size(self) -> float:
        """Its diameter in metres."""
        return diameter(self.points)

    @cached_property
    def centre(self) -> np.ndarray:
        """(3,), the mean of its points."""
        return self.points.mean(0)

    @cached_property
    def spacing(self) -> float:
        """The usual distance between neighbouring points."""
        return float(np.median(self.tree.query(self.points, 2)[0][:, 1]))

    @cached_property
    def area(self) -> float:
        """Square metres."""
        return _AREA_A_POINT * len(self.points) * self.spacing**2

    @cached_property
    def tree(self) -> KDTree:
        """Of its points."""
        return KDTree(self.points)

    @cached_property
    def color_features(self) -> np.ndarray:
        """(P, 3); see `color_features_of`."""
        return color_features_of(self.colors)

    def moved(self, pose: np.ndarray) -> "Instance":
        """The same instance in another frame. `pose` leads from the present frame to that one."""
        normals, free_space = self.normals @ pose[:3, :3].T, replace(self.free_space, pose=pose @ self.free_space.pose)
        return Instance(transform(pose, self.points), normals, self.colors, free_space, transform(pose, self.tracked))
