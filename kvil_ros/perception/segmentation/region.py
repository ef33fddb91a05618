"""One thing in one frame: its mask, and the depth that belongs to it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import cv2
import numpy as np
from scipy.ndimage import binary_fill_holes, distance_transform_edt
from scipy.spatial import KDTree

from kvil_ros.geometry.fit import lengths
from kvil_ros.perception.depth import OCCLUDED, foreground
from kvil_ros.perception.features import dino, templates
from kvil_ros.perception.models.appearance import Appearance
from kvil_ros.perception.picture import Picture, Window, window_around
from kvil_ros.perception.planes import Plane
from kvil_ros.perception.segmentation.clusters import off_planes
from kvil_ros.recordings.frame import Frame

GOOD_MASK = 0.6  # the `Region.quality` below which a mask shows no thing
FAR = np.float32(10)  # metres: the depth of a pixel that surely hides nothing of the region
_SPILL = 0.012  # radians of the view by which depth and colour may disagree at an edge
_STANDING_OUT = 0.3  # of its depth pixels lie off the planes, unless a region is flat
_STANDING = 0.025  # metres above the table that a standing thing's lowest visible part may be
_FOOT = 0.002  # metres
_OUTLINE = 12  # grey levels across the edge of a flat thing, at least
_BORDER = 3  # pixels


@dataclass(frozen=True, eq=False)
class Region:
    """An (H, W) `mask` of a `frame` that has the large `planes`. Its source rates its `quality` from 0 to 1."""

    frame: Frame
    planes: Sequence[Plane]
    mask: np.ndarray
    quality: float = 1.0

    @cached_property
    def area(self) -> int:
        """Pixels."""
        return int(np.count_nonzero(self.mask))

    @cached_property
    def box(self) -> np.ndarray:
        """(2, 2): the (column, row) of its upper left and lower right corners."""
        left, top, width, height = cv2.boundingRect(self.mask.view(np.uint8))
        return np.array([[left, top], [left + width - 1, top + height - 1]])

    @property
    def reaches_border(self) -> bool:
        """Whether it goes on beyond the image, as a table or a person does."""
        last = np.array(self.mask.shape[::-1]) - 1
        return bool((self.box[0] < _BORDER).any() or (self.box[1] > last - _BORDER).any())

    @cached_property
    def _spill(self) -> int:
        return round(_SPILL * self.frame.camera.fx)

    @cached_property
    def _window(self) -> Window:
        return window_around(self.mask, self._spill)

    @cached_property
    def _picture(self) -> Picture:
        return Picture.of(self.frame, self._window)

    @cached_property
    def _off_planes(self) -> np.ndarray:
        return off_planes(self._picture, self.planes)

    @cached_property
    def flat(self) -> bool:
        """Whether depth can hardly tell it from the table or the wall."""
        mask = self.mask[self._window]
        measured, off = np.count_nonzero(self._picture.depth[mask]), self._off_planes[mask].sum()
        # Of a black pot, depth shows only the bottom. Most of a flat thing is known to lie on the plane.
        return bool(off <= _STANDING_OUT * measured and (measured - off > self.area / 2 or not off))

    @cached_property
    def _measured(self) -> np.ndarray:
        """The window's pixels whose depth is the region's own, and not the background's at its edge."""
        mask, depth = self.mask[self._window], self._picture.depth
        own = foreground(depth, mask)
        if not self.flat:
            inner = cv2.distanceTransform(mask.astype(np.uint8), cv2.DIST_L2, 3) > self._spill
            low = own & ~self._off_planes & ~inner
            own &= ~low
            if low.any() and own.any():  # its foot is beneath the rest of it, and the table is beside it
                points = self._picture.points
                up = min(self.planes, key=lambda plane: np.median(np.abs(plane.heights(points[low])))).normal
                level = points - (points @ up)[..., None] * up
                above = KDTree(level[own], balanced_tree=False, compact_nodes=False)
                own[low] = np.isfinite(above.query(level[low], distance_upper_bound=_FOOT)[0])
        if not own.any():
            return own
        near = np.percentile(depth[own], 30)
        width = lengths(np.ptp(self.box, axis=0).astype(float)) * near / self.frame.camera.fx
        return own & (np.abs(depth - near) < width)  # a thing is seldom much deeper than it is wide

    @property
    def measured(self) -> float:
        """The share of its pixels that have depth of their own."""
        return float(self._measured.sum() / self.area)

    @cached_property
    def own_depth(self) -> np.ndarray:
        """(H, W) metres where the camera has measured it, and otherwise 0."""
        depth = np.zeros(self.mask.shape, np.float32)
        depth[self._window] = self._picture.depth * self._measured
        return depth

    @cached_property
    def depth(self) -> np.ndarray:
        """(H, W) metres, and 0 outside. Black and shiny parts have no depth, and get that of the nearest pixel."""
        depth, known, mask = self.own_depth.copy(), self._measured, self.mask[self._window]
        if known.any():
            gaps, nearest = distance_transform_edt(~known, return_indices=True)
            wide = cv2.dilate((mask & (gaps > self._spill)).view(np.uint8), np.ones((9, 9), np.uint8)) > 0
            guess = cv2.blur(self._picture.depth[tuple(nearest)], (2 * self._spill + 1,) * 2)
            depth[self._window] += guess * (wide & mask & ~known)
        return depth

    @cached_property
    def points(self) -> np.ndarray:
        """(N, 3) metres in the camera's frame: about a thousand of its pixels. It is empty if they have no depth."""
        step = max(int(np.sqrt(self.area / 1000)), 1)
        return self._picture.camera.cloud(self.depth[self._window], step=step).astype(float)

    @cached_property
    def size(self) -> float:
        """Metres across its outline, or 0 if it has no depth."""
        if not len(self.points):
            return 0.0
        outlines = cv2.findContours(
            self.mask[self._window].astype(np.uint8), cv2.RETR_EXTERNAL, cv2.CHAIN_APPROX_SIMPLE
        )
        radius = cv2.minEnclosingCircle(cv2.convexHull(np.vstack(outlines[0])))[1]
        return float(2 * radius * np.median(self.points[:, 2]) / self.frame.camera.fx)

    @cached_property
    def support(self) -> Plane | None:
        """The plane that it stands or hangs on, or is held above."""

        def remoteness(plane: Plane) -> float:
            heights = np.percentile(plane.heights(self.points), [2, 50])
            return abs(heights[0]) + max(-heights[1], 0) + 0.2 * lengths(plane.points - self.points.mean(0)).min()

        return min(self.planes, key=remoteness, default=None)

    @property
    def stands(self) -> bool:
        """Whether it reaches down to its support, and stands out from it."""
        return self.support is not None and not self.flat and abs(self.support.heights(self.points).min()) < _STANDING

    @cached_property
    def is_backdrop(self) -> bool:
        """Whether it is the table or the wall, or a piece that a prompt has cut from them."""
        if not self.flat or self.support is None:
            return False
        rows, columns, _ = self.frame.camera.pixels_of(self.support.points)
        rim = cv2.morphologyEx(self.mask[self._window].astype(np.uint8), cv2.MORPH_GRADIENT, None) > 0
        contrast = cv2.morphologyEx(self._picture.color, cv2.MORPH_GRADIENT, np.ones((7, 7), np.uint8)).max(-1)[rim]
        return bool(self.reaches_border or self.mask[rows, columns].mean() > 0.5 or np.median(contrast) < _OUTLINE)

    @cached_property
    def descriptor(self) -> np.ndarray:
        """See `dino.describe`. It includes the contents of a vessel: with a hole cut out, a mug looks like no other."""
        mask, own = self.mask.copy(), self.mask[self._window]
        labels = cv2.connectedComponents((binary_fill_holes(own) & ~own).view(np.uint8))[1]
        on_planes = (self._picture.depth > 0) & ~self._off_planes
        for hole in (labels == label for label in range(1, labels.max() + 1)):
            mask[self._window] |= hole & (not on_planes[hole].any())  # the table shows through a handle
        return dino.describe(self.frame.color, mask)

    def appearance(self, pose: np.ndarray) -> Appearance:
        """How it looks here. The (4, 4) pose leads from its category's frame to the camera's."""
        template, step = templates.cut_out(self.frame.color, self.box)
        distance = float(np.median(self.points[:, 2]))
        up = pose[:3, 2] if self.support is None else self.support.normal
        height = float(self.support.heights(pose[:3, 3])) if self.support is not None and self.stands else None
        resolution = step * distance / self.frame.camera.fx
        return Appearance(self.descriptor, template, resolution, distance, self.size, pose[:3, :3], up, height)

    def share_in(self, mask: np.ndarray) -> float:
        """The share of its pixels that are in an (H, W) mask."""
        return float(np.count_nonzero(mask[self._window] & self.mask[self._window]) / self.area)

    def iou(self, other: "Region") -> float:
        """Intersection over union."""
        shared = self.share_in(other.mask) * self.area
        return shared / (self.area + other.area - shared)

    def picture(self, window: Window) -> Picture:
        """A window of the frame in which depth shows the outline: a plane beside the region is `FAR` behind it."""
        picture, mask, own = Picture.of(self.frame, window), self.mask[window], self.own_depth[window]
        beside = np.where((picture.depth > 0) & ~off_planes(picture, self.planes), FAR, picture.depth)
        nearest = cv2.erode(np.where(own > 0, own, FAR), np.ones((2 * self._spill + 1,) * 2, np.uint8))
        inside = np.where(own > 0, own, np.where(nearest < FAR, nearest, OCCLUDED))
        return replace(picture, depth=np.where(mask, inside, beside).astype(np.float32))
