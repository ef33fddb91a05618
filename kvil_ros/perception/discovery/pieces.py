"""The separate things in one picture."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from kvil_ros.geometry.clouds import clusters
from kvil_ros.geometry.fit import diameter
from kvil_ros.perception.discovery.skin import edge_distance
from kvil_ros.perception.picture import Picture, depth_tolerance

MIN_PIXELS = 150
MAX_SIZE = 0.6  # metres, of an object that a person handles
MAX_STILL_SIZE = 1.5 * MAX_SIZE  # and of one that only stands there
EDGE = 6  # pixels from the edge of the image within which a thing may go on beyond it
_OUTLINE_POINTS = 1500  # about
_NEAR_PERCENTILE = 25  # of the depths, whose tolerance is the side of a cell
_TOUCHING = 1.8  # sides of a cell: a little more than its diagonal


@dataclass(frozen=True, eq=False)
class Piece:
    """The (H, W) `mask` of one connected thing in the picture of frame `index`."""

    index: int
    picture: Picture
    mask: np.ndarray

    @cached_property
    def points(self) -> np.ndarray:
        """(N, 3) in the camera's frame."""
        return self.picture.points[self.mask].astype(float)

    @cached_property
    def outline(self) -> KDTree:
        """Enough of its points to measure distances by."""
        return KDTree(self.points[:: 1 + len(self.points) // _OUTLINE_POINTS])

    @cached_property
    def size(self) -> float:
        """Its diameter in metres."""
        return diameter(self.outline.data)

    @cached_property
    def edge_distances(self) -> np.ndarray:
        """(N,) pixels from the image's edge."""
        return edge_distance(self.picture, *np.nonzero(self.mask))

    @property
    def pixel(self) -> np.ndarray:
        """The (column, row) of one of its pixels, near its middle."""
        pixels = np.argwhere(self.mask)[:, ::-1]
        return pixels[np.abs(pixels - np.median(pixels, 0)).sum(1).argmin()]

    def share_in(self, mask: np.ndarray) -> float:
        """The share of its pixels that lie in an (H, W) mask."""
        return float(mask[self.mask].mean())

    def gap_to(self, other: "Piece") -> float:
        """Metres between their nearest points."""
        return float(self.outline.query(other.outline.data)[0].min())


def pieces_of(index: int, picture: Picture, mask: np.ndarray) -> list[Piece]:
    """The parts of an (H, W) mask that are connected in space, the largest first."""
    points = picture.points[mask]
    if len(points) < MIN_PIXELS:
        return []
    side = float(depth_tolerance(np.percentile(points[:, 2], _NEAR_PERCENTILE)))
    cells = np.floor((points - points.min(0)) / side).astype(np.int64)
    _, first, cell_of = np.unique(cells @ (2**42, 2**21, 1), return_index=True, return_inverse=True)
    labels = np.full(mask.shape, -1)
    labels[mask] = clusters(cells[first], _TOUCHING)[cell_of]  # cells that touch, at a corner too
    areas = np.bincount(labels[mask])
    return [Piece(index, picture, labels == label) for label in np.argsort(-areas)[: (areas >= MIN_PIXELS).sum()]]


def joined(pieces: list[Piece], gap: float) -> list[Piece]:
    """Pieces of one picture, with those that are within `gap` metres of each other made one. The largest first."""
    groups: list[Piece] = []
    for piece in pieces:
        near = [group for group in groups if group.gap_to(piece) < gap]
        whole = replace(piece, mask=np.any([part.mask for part in (piece, *near)], 0))
        groups = [*(group for group in groups if group not in near), whole]
    return sorted(groups, key=lambda group: -len(group.points))
