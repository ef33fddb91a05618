"""One moment of all demonstrations, and how much a fit to it proves."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from kvil_ros.geometry.rigid import invert, transform
from kvil_ros.learning.constraints.search import Spreads, search
from kvil_ros.learning.preprocessing.shapes import Category
from kvil_ros.skill.frames import orientation
from kvil_ros.skill.manifold import Manifold
from kvil_ros.skill.posture import Posture

CURVED_DEMONSTRATIONS = 11
CONCLUSIVE = 4  # spare degrees of freedom with which no point of an object fits by chance
EXTENT = 2.0  # tolerances that a manifold's points must spread along it
_LOOSENESS = 0.4  # a spread as large as the tolerance divides the confidence by 1 more than this
_FIXED = 1.6  # angle tolerances, of the farthest orientation from the mean
_STEADY = 1.2  # angle tolerances, of the wobble about the one axis


@dataclass(frozen=True, eq=False)
class Finding:
    """A constraint without its movement primitive."""

    type: str
    keypoint: int
    manifold: Manifold
    confidence: float


def confidence(spare: int, spread: float, tolerance: float) -> float:
    """Grows with the spare degrees of freedom, and falls as the spread nears the tolerance."""
    return round(float((max(spare, 0) + 0.5) / (max(spare, 0) + 2) / (1 + _LOOSENESS * (spread / tolerance) ** 2)), 2)


@dataclass(frozen=True, eq=False)
class Moment:
    """Where the slave is in every take, at one station or via-point.

    Attributes:
        points: (N, P, 3), the slave in each demonstration, in the frame of that master's shape.
        frames: (N, J, 4, 4), the local frames of each master.
        space: 2 or 3 dimensions.
        tolerance: Metres of spread per axis that count as none.
        angle_tolerance: The same in radians, for directions.
        unsteadiness: The factor by which that was raised for a hand that wobbles.
        strays: (P,), how far each point moves while the slave turns there, if it does.
    """

    points: np.ndarray
    frames: np.ndarray
    slave: Category
    master: Category
    space: int
    tolerance: float
    angle_tolerance: float
    unsteadiness: float = 1.0
    strays: np.ndarray | float = 0.0

    def __len__(self) -> int:
        return len(self.points)

    @cached_property
    def spreads(self) -> Spreads:
        """Of every point in every local frame."""
        return search(self.points, self.frames)

    @cached_property
    def rotations(self) -> np.ndarray:
        """(N, 3, 3), from the slave's canonical shape to the frame of the master's shape."""
        return orientation(self.slave.canonical, self.points)

    def revised(self, **changes: Any) -> "Moment":  # noqa: ANN401
        """With other tolerances or `strays`, and without searching again."""
        other = replace(self, **changes)
        vars(other).update(spreads=self.spreads, rotations=self.rotations)
        return other

    def local(self, frame: int) -> np.ndarray:
        """(N, P, 3)."""
        return transform(invert(self.frames[:, frame]), self.points)

    @cached_property
    def nearest_frame(self) -> int:
        """The one that is closest to the slave on average."""
        return int(np.where(self.master.trusted, self.spreads.distance.mean(1), np.inf).argmin())

    def orientations(self, frame: int) -> np.ndarray:
        """(N, 3, 3), from the slave's canonical shape to a local frame."""
        return self.frames[:, frame, :3, :3].swapaxes(1, 2) @ self.rotations

    def posture(self, frame: int) -> Posture:
        """The slave's orientations in one local frame."""
        return Posture.of(self.orientations(frame))

    def is_fixed(self, posture: Posture) -> bool:
        """Whether the orientation was the same every time."""
        return max(posture.twist, posture.swing) <= _FIXED * self.angle_tolerance

    def is_steady(self, posture: Posture) -> bool:
        """Whether it varied about one axis at most. Then what one point shows, the whole object supports."""
        one_axis = len(self) >= 3 and self.space == 3 and posture.wobble <= _STEADY * self.angle_tolerance
        return one_axis or self.is_fixed(posture)

    def is_hinged(self, posture: Posture) -> bool:
        """Whether it varied about one axis, and by enough to tell which."""
        return self.is_steady(posture) and posture.twist > max(3 / self.unsteadiness, 2) * self.angle_tolerance

    def spare(self, dimension: int, curved: bool = False) -> int:
        """The degrees of freedom that are left to test a manifold by, once it has been fitted."""
        return (len(self) - dimension - 1 - curved * (dimension + 1)) * (self.space - dimension)

    def deviation(self, scatter: np.ndarray, dimension: int) -> np.ndarray:
        """The standard deviation per axis across a flat manifold, from (3, ...) sums of squares."""
        return np.sqrt(scatter[dimension:].sum(0) / max(self.spare(dimension), 1))

    def extent(self, scatter: np.ndarray, dimension: int) -> np.ndarray:
        """The standard deviation along its narrowest direction."""
        return (
            np.sqrt(scatter[dimension - 1] / max(len(self) - 1, 1)) if dimension else np.full(scatter.shape[1:], np.inf)
        )

    def types(self) -> list[str]:
        """The types of constraint that so many demonstrations in so many dimensions could show, strongest first."""
        curved, solid = len(self) >= CURVED_DEMONSTRATIONS, self.space == 3
        possible = {
            "p2p": True,
            "p2l": len(self) >= 3,
            "p2c": curved,
            "p2P": solid and len(self) >= 3,
            "p2S": solid and curved,
        }
        return [kind for kind, allowed in possible.items() if allowed]
