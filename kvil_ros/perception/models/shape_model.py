"""What is sought and followed: a whole surface that may bend, with as much of its colour as is known."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy.spatial import KDTree

from kvil_ros.geometry.fit import diameter, farthest_points, lengths, principal_axes
from kvil_ros.geometry.rigid import unit
from kvil_ros.perception.models.concavity import usual_concavity
from kvil_ros.perception.models.instance import Instance
from kvil_ros.perception.models.shape import TRACKED_POINTS, Shape
from kvil_ros.perception.models.symmetry import QuarterTurn

ROUGH_POINTS = 300
SCALINGS = 4  # the first modes of a category: all its sizes together, and each of them
# Standard deviations of those. A few scans never show how large or small their category gets.
SIZE_SPREAD, _PROPORTION_SPREAD = 0.12, 0.07
_BULGE = 0.7  # the standard deviation of a guessed point, as a share of its distance from what was seen,
_UNRELATED = 0.15  # up to this share of the size
_CONVEX = 0.04  # of the concavity
_SLENDER = 1.5  # girths of length; a brush is, and a shoe is not
_FLAT = 0.15  # of its width, that a sheet is thick at most
_REPAINT = 0.15  # the share by which a known colour feature goes towards the one that is seen
_GAP_POINTS = 20  # the last, which lie in the widest gaps that were left
_GAP = 0.8  # of the distance between neighbours


def _bulges(shape: Shape) -> np.ndarray:
    """(P, 3, K) modes that push the sides which no demonstration showed in or out.

    The tracked points do not follow them. So they keep their places among the sides that were seen.
    """
    if not len(shape.guessed):
        return np.zeros((len(shape.points), 3, 0))
    away = unit(shape.guessed @ shape.normals * (1, 1, 0))
    across, up = (shape.points @ axis for axis in (np.cross((0, 0, 1.0), away), (0, 0, 1.0)))
    across, up = (np.interp(place, (place.min(), place.max() + 1e-6), (-1, 1)) for place in (across, up))
    profiles = np.c_[legvander(across, 4) / (1, 2, 2, 2, 2), up[:, None] * legvander(across, 1) / 2]
    depths = _BULGE * np.minimum(shape.guessed, _UNRELATED * shape.size)
    return np.einsum("p,i,pk->pik", depths, away, profiles)


@dataclass(frozen=True, eq=False)
class ShapeModel:
    """In metres, in the category's frame. It has the surface `points + modes @ coefficients`.

    Attributes:
        points, normals: (P, 3). Every prefix is evenly spread.
        modes: (P, 3, K), for coefficients of unit variance. A scanned instance has none.
        color_features: (P, 3) float32; NaN where the colour is not known.
        tracked, tracked_modes: (TRACKED_POINTS, 3) and (TRACKED_POINTS, 3, K), the points that are reported.
        round: Whether its turn about z means nothing.
        size: Its diameter.
        gap: The farthest that a place on the surface is from one of its points.
        concavity: Its `usual_concavity`.
        bulges: How many of its last modes move only the sides that no demonstration showed.
    """

    points: np.ndarray
    normals: np.ndarray
    modes: np.ndarray
    color_features: np.ndarray
    tracked: np.ndarray
    tracked_modes: np.ndarray
    round: bool
    size: float
    gap: float
    concavity: float
    bulges: int = 0

    @staticmethod
    def _of(
        points: np.ndarray, normals: np.ndarray, color_features: np.ndarray, tracked: np.ndarray, is_round: bool
    ) -> "ShapeModel":
        """A rigid model of (P, 3) points with their normals and colour features, and its `tracked` points."""
        gap = float(np.median([np.partition(lengths(points - point), 1)[1] for point in points[-_GAP_POINTS:]]))
        modes, tracked_modes = np.zeros((len(points), 3, 0)), np.zeros((len(tracked), 3, 0))
        measures = diameter(points), _GAP * gap, usual_concavity(points, normals)
        return ShapeModel(points, normals, modes, color_features, tracked, tracked_modes, is_round, *measures)

    @staticmethod
    def of_instance(instance: Instance, is_round: bool) -> "ShapeModel":
        """The very object that was scanned or demonstrated: rigid, and in its colours."""
        return ShapeModel._of(instance.points, instance.normals, instance.color_features, instance.tracked, is_round)

    @staticmethod
    def of_category(shape: Shape) -> "ShapeModel":
        """Any object of the category, in any colours."""
        axes = [(1, 1, 0), (0, 0, 0), (0, 0, 1)] if shape.round else np.eye(3)
        scalings = [SIZE_SPREAD * shape.points, *(_PROPORTION_SPREAD * shape.points * axis for axis in axes)]
        modes = np.concatenate([np.stack(scalings, -1), shape.modes], -1)
        # The tracked points of a name that was first demonstrated lie only on the sides that were seen then.
        first = farthest_points(shape.points, ROUGH_POINTS)
        indices = np.r_[first, np.setdiff1d(np.arange(len(shape.points)), first)]
        unknown = np.full(shape.points.shape, np.nan, np.float32)
        plain = ShapeModel._of(
            shape.points[indices], shape.normals[indices], unknown, shape.points[:TRACKED_POINTS], shape.round
        )
        bulges = _bulges(shape)
        tracked_modes = np.concatenate([modes, 0 * bulges], -1)[:TRACKED_POINTS]
        return replace(
            plain,
            modes=np.concatenate([modes, bulges], -1)[indices],
            tracked_modes=tracked_modes,
            bulges=bulges.shape[2],
        )

    @property
    def bends(self) -> int:
        """The number of modes."""
        return self.modes.shape[2]

    @property
    def convex(self) -> bool:
        """Whether it has next to no concavity to be known by."""
        return self.concavity < _CONVEX

    @cached_property
    def centre(self) -> np.ndarray:
        """(3,). A handle or a spout hardly moves it off the body's axis."""
        return self.points[: 2 * ROUGH_POINTS].mean(0) * ((0, 0, 1) if self.round else 1)

    @property
    def area(self) -> float:
        """Square metres."""
        return 2 * len(self.points) * self.gap**2

    @property
    def girth(self) -> float:
        """Its size, or less if it is slender. Pulls that reach much beyond its thickness come from other things."""
        return min(self.size, float(np.sqrt(self.area)))

    @property
    def slender(self) -> bool:
        """Whether it is much longer than its girth."""
        return self.size > _SLENDER * self.girth

    @cached_property
    def long_axis(self) -> np.ndarray:
        """(3,), of unit length."""
        return np.array([0, 0, 1.0]) if self.round else principal_axes(self.points)[1][0]

    @cached_property
    def quarter_turn(self) -> QuarterTurn:
        """How it lies on itself after a quarter turn about z."""
        return QuarterTurn.of(self.points)

    def surface(self, coefficients: np.ndarray, count: int | None = None) -> np.ndarray:
        """The first `count` points, or all, as (count, 3), deformed by (K,) `coefficients`."""
        points, modes = self.points[:count], self.modes[:count]
        if not self.bends:
            return points
        return points + (modes.reshape(points.size, self.bends) @ coefficients).reshape(-1, 3)

    def thinned(self, count: int) -> "ShapeModel":
        """With its first `count` points."""
        gap = self.gap * float(np.sqrt(max(len(self.points) / count, 1)))
        arrays = {name: getattr(self, name)[:count] for name in ("points", "normals", "modes", "color_features")}
        return replace(self, gap=gap, **arrays)

    def set_as(self, coefficients: np.ndarray) -> "ShapeModel":
        """A rigid model in the shape that (K,) `coefficients` give."""
        points, tracked = self.surface(coefficients), self.tracked + self.tracked_modes @ coefficients
        modes, tracked_modes = np.zeros((len(points), 3, 0)), np.zeros((len(tracked), 3, 0))
        return replace(self, points=points, modes=modes, tracked=tracked, tracked_modes=tracked_modes, bulges=0)

    def unpainted(self) -> "ShapeModel":
        """A copy in which no point has a known colour, so that it is fitted by its shape alone."""
        return replace(self, color_features=np.full_like(self.color_features, np.nan))

    def with_colors_spread(self, reach: float) -> "ShapeModel":
        """With each unknown colour feature taken from the nearest known one within `reach` metres.

        The back of a sheet, such as a lid, takes none from its front.
        """
        known, places = np.flatnonzero(~np.isnan(self.color_features[:, 0])), self.points
        (_, width, thickness), (*_, across) = principal_axes(places)
        if thickness < _FLAT * width:
            places = np.c_[places, reach * np.sign(self.normals @ across)]
        nearest = KDTree(places[known]).query(places, distance_upper_bound=reach)[1]
        return replace(
            self, color_features=np.vstack([self.color_features[known], np.full((1, 3), np.nan, np.float32)])[nearest]
        )

    def painted(self, seen: np.ndarray) -> "ShapeModel":
        """With the (P, 3) colour features that a picture showed, which are NaN where it showed none."""
        blended = np.where(
            np.isnan(self.color_features),
            seen,
            self.color_features + np.float32(_REPAINT) * (seen - self.color_features),
        )
        return replace(self, color_features=np.where(np.isnan(seen), self.color_features, blended))
