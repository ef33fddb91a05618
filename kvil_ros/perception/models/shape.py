"""A category's canonical shape, the ways in which instances differ from it, and least squares over both."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from kvil_ros.geometry.fit import diameter, lengths
from kvil_ros.geometry.rigid import pose_from, rotation_from, unit

DENSE_POINTS = 3000  # for fitting depth
ANCHORS = 512  # the first points, which descriptors tell apart
TRACKED_POINTS = 300  # the first points, which become tracks
_BEND_WIDTH = 0.22  # of the size, over which points bend together
_KNOTS = 150  # points that carry the bends
_NEGLIGIBLE = 1e-3  # of the strongest bend's variance
_TURN_DAMPING = 0.1  # keeps a turn that nothing asks for at zero
_HELD = 1e9


@dataclass(frozen=True, eq=False)
class Shape:
    """An instance is `points + modes @ coefficients`, with coefficients of unit variance.

    Attributes:
        points: (P, 3) metres, about their centre, with z up as scanned. Every prefix is evenly spread.
        normals: (P, 3), outward.
        modes: (P, 3, K) metres.
        round: Whether the shape looks the same from every side of its z axis.
        guessed: (P,) metres from each point to the nearest that a camera saw. Empty if all sides were seen.
    """

    points: np.ndarray
    normals: np.ndarray
    modes: np.ndarray
    round: bool
    guessed: np.ndarray = field(default_factory=lambda: np.zeros(0))

    @cached_property
    def size(self) -> float:
        """Its diameter in metres."""
        return diameter(self.points)

    @cached_property
    def spacing(self) -> float:
        """The farthest that a place on the surface is from a point."""
        return float(lengths(self.points[:-1] - self.points[-1]).min())

    def instance(self, coefficients: np.ndarray) -> np.ndarray:
        """(P, 3), for (K,) coefficients."""
        return self.points + (self.modes.reshape(-1, len(coefficients)) @ coefficients).reshape(-1, 3)


def smooth_modes(points: np.ndarray, is_round: bool, stretch: float, bend: float, count: int) -> np.ndarray:
    """(P, 3, K) deformation modes that suit any object: scalings, and smooth bends from a Gaussian process.

    Args:
        points: (P, 3) metres.
        is_round: Whether the modes must keep it a body of revolution about z.
        stretch, bend: Standard deviations of a scaling, and of a bend as a share of the object's size.
        count: The most bends along each direction.
    """
    size = diameter(points)
    place = points * (0, 0, 1) if is_round else points

    def kernel(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return np.exp(-0.5 * (lengths(a[:, None] - b) / (_BEND_WIDTH * size)) ** 2)

    values, vectors = np.linalg.eigh(kernel(place[:_KNOTS], place[:_KNOTS]))
    keep = np.flatnonzero(values > _NEGLIGIBLE * values[-1])[-count:]
    fields = bend * size * kernel(place, place[:_KNOTS]) @ (vectors[:, keep] / np.sqrt(values[keep]))
    if is_round:
        radial = points * (1, 1, 0)
        scalings, directions = [radial, place], [3 * radial / size, np.broadcast_to((0, 0, 1.0), points.shape)]
    else:
        scalings = [points * axis for axis in np.eye(3)]
        directions = [np.broadcast_to(axis, points.shape) for axis in np.eye(3)]
    bends = [direction[:, :, None] * fields[:, None] for direction in directions]
    return np.concatenate([stretch * np.stack([points, *scalings], -1), *bends], -1)


class Equations:
    """Gauss-Newton equations in a shift and a turn of the object, in its own frame, and in its coefficients."""

    def __init__(self, shape: Shape, instance: np.ndarray, coefficients: np.ndarray) -> None:
        self._shape, self._instance = shape, instance
        heading = _HELD if shape.round else _TURN_DAMPING  # a round object has none to find
        damping = [1.0] * 3 + [_TURN_DAMPING, _TURN_DAMPING, heading]
        self.matrix = np.diag(damping + [1.0] * len(coefficients))
        self.vector = np.r_[np.zeros(6), -coefficients]

    def along(self, indices: np.ndarray, directions: np.ndarray, distances: np.ndarray, weights: np.ndarray) -> None:
        """Add a residual for each of N points: it should move by its distance along its unit direction.

        Args:
            indices: (N,), the points' indices.
            directions, distances: (N, 3) in the object's frame, and (N,) metres.
            weights: (N,) inverse variances.
        """
        bending = (directions[:, None] @ self._shape.modes[indices])[:, 0]
        jacobian = np.hstack([directions, np.cross(self._instance[indices], directions), bending])
        weighted = jacobian.T * weights
        self.matrix += weighted @ jacobian
        self.vector += weighted @ distances

    def onto(
        self,
        indices: np.ndarray,
        targets: np.ndarray,
        normals: np.ndarray,
        weights: np.ndarray,
        slack: float | np.ndarray,
    ) -> None:
        """Add point-to-plane residuals, which ask the surface at N points to pass through `targets`.

        Args:
            indices: (N,), the points' indices.
            targets, normals: (N, 3) in the object's frame.
            weights: (N,) inverse variances.
            slack: Metres within which a point may slide along the surface at no cost: the gap between samples.
        """
        offsets = targets - self._instance[indices]
        heights = (offsets * normals).sum(1)
        sideways = offsets - heights[:, None] * normals
        beyond = lengths(sideways) - slack
        out = beyond > 0
        directions = np.vstack([normals, unit(sideways[out])])
        self.along(np.r_[indices, indices[out]], directions, np.r_[heights, beyond[out]], np.r_[weights, weights[out]])

    def solve(self) -> tuple[np.ndarray, np.ndarray]:
        """The (4, 4) motion to apply on the right of the pose, and the change of the coefficients."""
        step = np.linalg.solve(self.matrix, self.vector)
        return pose_from(rotation_from(step[3:6]), step[:3]), step[6:]
