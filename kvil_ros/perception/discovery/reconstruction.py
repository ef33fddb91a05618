"""An object's surface, built up view by view."""

from dataclasses import dataclass

import cv2
import numpy as np
from scipy.spatial import KDTree

from kvil_ros.geometry.fit import farthest_points, lengths
from kvil_ros.geometry.rigid import invert, transform, unit
from kvil_ros.perception.models.free_space import FreeSpace
from kvil_ros.perception.models.instance import SURFACE_POINTS, Instance
from kvil_ros.perception.picture import Picture, depth_tolerance, pixels_of, tones_of, window_around
from kvil_ros.perception.tracking import comparison
from kvil_ros.perception.tracking.comparison import CONFIRMED, MISCOLORED, PIERCED, THROUGH

_ACROSS = 70  # points along the object's diameter
_NEIGHBOURS = 24  # that give a normal
_MIN_POINTS = 40
_FRINGE = 0.01  # radians of the camera's view by which depth may spill over an edge
_GRAZING = 0.2  # the cosine below which a surface is more likely depth's smear between two others
_SQUARELY = 0.35  # the cosine from which a view is good enough to correct a point
_MARGIN = 20  # pixels round a view at least
_NO_WEIGHT = 1e-3
_NEAR_THE_INSIDE = 0.01  # the share of inner pixels around one at the edge, from which it takes their colour
_OTHER_SIDE = -0.3  # the cosine between normals, below which two points are on the two sides of a wall
_BESIDE = 1.5  # spacings, within which a point is one that is known
_LONELY = 2.5  # times the usual distance to the eighth neighbour


def _fringe(picture: Picture, mask: np.ndarray) -> np.ndarray:
    """(H, W): the pixels near the mask's edge that have the colour of what lies outside, and not of what lies inside.

    Depth cameras draw things a few pixels too wide.
    """
    reach = round(_FRINGE * picture.camera.fx)
    kernel = cv2.getStructuringElement(cv2.MORPH_ELLIPSE, (2 * reach + 1,) * 2)
    solid = cv2.morphologyEx(mask.astype(np.uint8), cv2.MORPH_CLOSE, kernel)
    inside, outside = mask & (cv2.erode(solid, kernel) > 0), solid == 0
    edge, fringe = mask & ~inside, np.zeros(mask.shape, bool)
    if inside.sum() > mask.sum() / 4 and outside.any():  # a thin thing is all edge
        # Near pixels count most, so place is a part of what is compared.
        features = np.dstack([picture.tones, *(np.indices(mask.shape) / (3 * reach))])
        to_inside, to_outside = (
            KDTree(features[side][::3]).query(features[edge], [5])[0][:, 0] for side in (inside, outside)
        )
        fringe[edge] = to_outside + 1 < to_inside
    return fringe


@dataclass(frozen=True, eq=False)
class View:
    """A crop round the object, the object's (H, W) `mask` in it, and its (4, 4) pose in the camera's frame."""

    picture: Picture
    mask: np.ndarray
    pose: np.ndarray

    @staticmethod
    def around(picture: Picture, mask: np.ndarray, pose: np.ndarray) -> "View":
        """From a whole picture and the object's (H, W) mask in it, less the fringe that depth adds."""
        window = window_around(mask, _MARGIN + round(np.sqrt(mask.sum()) / 2))
        crop, mask = picture.cropped(window), mask[window]
        trimmed = mask & ~_fringe(crop, mask)
        return View(crop, trimmed if trimmed.sum() > mask.sum() / 2 else mask.copy(), pose)

    @property
    def tolerance(self) -> float:
        """Metres by which depth may miss, at the object's distance."""
        return float(depth_tolerance(np.median(self.picture.depth[self.mask])))

    def sees_through(self, points: np.ndarray) -> np.ndarray:
        """Which of (N, 3) points, in the object's frame, have nothing but farther surfaces around their pixel."""
        depth, local = self.picture.depth, transform(self.pose, points)
        # Without depth, a pixel beside the object is most likely its stereo shadow, and behind it.
        depth = np.where((depth > 0) | self.mask, depth, np.float32(np.inf))
        rows, columns, inside = self.picture.camera.pixels_of(local)
        nearest = cv2.erode(depth, np.ones((5, 5), np.uint8))[rows, columns]
        return inside & np.isfinite(nearest) & (nearest > local[:, 2] + THROUGH * self.tolerance)

    def shows(self, points: np.ndarray) -> np.ndarray:
        """Which of (N, 3) points, in the object's frame, lie on the masked surface."""
        local = transform(self.pose, points)
        rows, columns, inside = self.picture.camera.pixels_of(local)
        near = np.abs(self.picture.depth[rows, columns] - local[:, 2]) < self.tolerance
        return inside & self.mask[rows, columns] & near

    def samples(self, spacing: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """(N, 3) points, normals and colours of the masked pixels, in the object's frame."""
        picture, inner = self.picture, cv2.erode(self.mask.view(np.uint8), np.ones((3, 3), np.uint8))
        depth = cv2.bilateralFilter(np.where(self.mask, picture.depth, 0), 5, self.tolerance, 2)
        # At the edge, a pixel's colour is partly the background's.
        weight = cv2.blur(inner.astype(np.float32), (5, 5))[..., None]
        inward = cv2.blur(picture.color * inner[..., None].astype(np.float32), (5, 5)) / np.maximum(weight, _NO_WEIGHT)
        colors = np.where((inner[..., None] == 0) & (weight > _NEAR_THE_INSIDE), inward, picture.color)
        step = max(round(spacing * picture.camera.fx / np.median(depth[self.mask])), 1)
        points = picture.camera.cloud(depth, self.mask, step).astype(float)
        colors = colors[::step, ::step][(self.mask & (depth > 0))[::step, ::step]]
        if len(points) < _NEIGHBOURS:
            return points[:0], points[:0], colors[:0]
        patches = points[KDTree(points).query(points, _NEIGHBOURS)[1]]
        offsets = patches - patches.mean(1, keepdims=True)
        normals = np.linalg.eigh(offsets.swapaxes(1, 2) @ offsets)[1][..., 0]
        normals *= np.where((normals * points).sum(1) > 0, -1, 1)[:, None]
        sound = -(normals * unit(points)).sum(1) > _GRAZING
        return transform(invert(self.pose), points[sound]), normals[sound] @ self.pose[:3, :3], colors[sound]


class Reconstruction:
    """Each view adds the points that are new, corrects those that it sees, and votes against those that it refutes.

    A finger or a piece of the background that got in is refuted once it has moved against the object.
    """

    def __init__(self, first: View, size: float, stood: bool) -> None:
        self.stood = stood  # on the table in the first view, so that its z axis is truly upright
        self.views: list[View] = []
        self._spacing = size / _ACROSS
        self._points, self._normals, self._colors = np.zeros((3, 0, 3))
        self._for, self._against = np.zeros((2, 0))
        self.add(first)

    def add(self, view: View) -> None:
        """Take in one more view."""
        self._revise(view)
        points, normals, colors = view.samples(self._spacing)
        new = self._unknown(points, normals, view.tolerance)
        for earlier in self.views:
            new[new] = ~earlier.sees_through(points[new])
        self._points, self._normals, self._colors = (
            np.vstack([old, added[new]])
            for old, added in ((self._points, points), (self._normals, normals), (self._colors, colors))
        )
        self._for, self._against = np.r_[self._for, np.ones(new.sum())], np.r_[self._against, np.zeros(new.sum())]
        self.views.append(view)

    def _revise(self, view: View) -> None:
        surface = self._points, self._normals, tones_of(self._colors)
        states, cosines, _ = comparison.verdicts(view.pose, *surface, pixels_of(view.picture), view.tolerance)
        self._against += (states == PIERCED) + 0.5 * (states == MISCOLORED)
        self._for += states == CONFIRMED
        local = transform(view.pose, self._points)
        rows, columns, _ = view.picture.camera.pixels_of(local)
        behind = view.picture.depth[rows, columns] - local[:, 2]
        seen = (states == CONFIRMED) & (cosines > _SQUARELY) & (np.abs(behind) < view.tolerance)
        self._points[seen] -= self._normals[seen] * (behind * cosines / self._for)[seen, None]

    def _unknown(self, points: np.ndarray, normals: np.ndarray, tolerance: float) -> np.ndarray:
        """Which of (N, 3) points are no second measurement of a point that is there already."""
        kept = self._kept
        if not kept.any() or not len(points):
            return np.ones(len(points), bool)
        known, known_normals = self._points[kept], self._normals[kept]
        rows = KDTree(known).query(points, [1, 2, 3, 4, 5, 6][: len(known)])[1]
        offsets = points[:, None] - known[rows]
        heights = (offsets * known_normals[rows]).sum(-1)
        aside = lengths(offsets - heights[..., None] * known_normals[rows])
        same_side = (normals[:, None] * known_normals[rows]).sum(-1) > _OTHER_SIDE
        near = (aside < _BESIDE * self._spacing + 0.5 * np.abs(heights)) & (np.abs(heights) < 2 * tolerance)
        return ~(same_side & near).any(1)

    @property
    def _kept(self) -> np.ndarray:
        return self._for > self._against

    @property
    def substantial(self) -> bool:
        """Whether there is enough of it to fit a pose to."""
        return bool(self._kept.sum() >= _MIN_POINTS)

    def draft(self) -> Instance:
        """The surface so far, quickly: in any order, and with no air."""
        rows = np.random.default_rng(0).permutation(np.flatnonzero(self._kept))
        return Instance(self._points[rows], self._normals[rows], self._colors[rows].astype(np.uint8))

    def instance(self) -> Instance:
        """The finished surface, with the air around it."""
        draft = self.draft()
        # Spreading points evenly would put the strays first.
        loneliness = draft.tree.query(draft.points, [8])[0][:, 0]
        rows = np.flatnonzero(loneliness <= _LONELY * np.median(loneliness))
        rows = rows[farthest_points(draft.points[rows], SURFACE_POINTS)]
        air = FreeSpace.around(draft.points[rows], self._is_empty)
        return Instance(draft.points[rows], draft.normals[rows], draft.colors[rows], air)

    def _is_empty(self, points: np.ndarray) -> np.ndarray:
        """Where the views disagree, the camera's depth cannot be relied on."""
        empty = np.zeros(len(points), bool)
        for view in self.views:
            empty[~empty] = view.sees_through(points[~empty])
        for view in self.views:
            empty[empty] = ~view.shows(points[empty])
        return empty
