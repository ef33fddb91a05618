"""Euclidean clustering of what stands off the large planes: proposals from depth alone."""

from collections.abc import Sequence

import cv2
import numpy as np

from kvil_ros.geometry.clouds import clusters
from kvil_ros.perception.picture import SAME_COLOR, Picture, depth_tolerance
from kvil_ros.perception.planes import MAX_RANGE, Plane

_OFF_PLANE = 1.5  # depth tolerances
_VOXEL = 0.008  # metres
_GAP = 2 * _VOXEL  # things that are farther apart are told apart
_SAMPLES = 80_000  # pixels that are clustered, about


def off_planes(picture: Picture, planes: Sequence[Plane]) -> np.ndarray:
    """(H, W): the pixels whose depth lies on none of the planes."""
    off, reach = picture.depth > 0, _OFF_PLANE * depth_tolerance(picture.depth)
    for plane in planes:
        off &= np.abs(plane.heights(picture.points)) > reach
    return off


def cluster_labels(picture: Picture, mask: np.ndarray, by_colour: bool = False) -> np.ndarray:
    """(H, W) labels from 1 for the pixels of an (H, W) mask, equal where they touch in space. Others get 0.

    With `by_colour`, touching pixels must also be alike in colour, which parts a cup from the hand on it.
    """
    mask = mask & (picture.depth > 0) & (picture.depth < MAX_RANGE)
    step = max(round(np.sqrt(mask.size / _SAMPLES)), 1)
    coarse, labels = mask[::step, ::step], np.zeros(mask[::step, ::step].shape, np.int32)
    if coarse.any():
        rows = picture.points[::step, ::step][coarse]
        cells = np.floor((rows - rows.min(0)) / _VOXEL).astype(np.int64) @ (2**42, 2**21, 1)
        _, first, voxels = np.unique(cells, return_index=True, return_inverse=True)
        if by_colour:
            rows = np.hstack([rows, 2 * _GAP / SAME_COLOR * picture.color_features[::step, ::step][coarse]])
        labels[coarse] = 1 + clusters(rows[first], _GAP)[voxels]
    return labels.repeat(step, 0).repeat(step, 1)[: mask.shape[0], : mask.shape[1]] * mask


def largest_labels(labels: np.ndarray, count: int, least: int) -> list[int]:
    """Up to `count` labels above 0, of those that have `least` pixels or more. The largest come first."""
    areas = np.bincount(labels.ravel())[1:]
    return [int(label) + 1 for label in np.argsort(-areas)[:count] if areas[label] >= least]


class ClusterMasks:
    """Answers the prompts of `sam.Embedding` with clusters, where SAM's weights are absent.

    Args:
        picture: A window of a frame. Masks have its shape.
        corner: (2,) column and row of the window in the frame, whose pixels the prompts are in.
        planes: The frame's large planes.
    """

    def __init__(self, picture: Picture, corner: np.ndarray, planes: Sequence[Plane]) -> None:
        off, self._corner = off_planes(picture, planes), corner
        self._labellings = [cluster_labels(picture, off, by_colour) for by_colour in (False, True)]

    def _masks(self, prompt: np.ndarray) -> list[np.ndarray]:
        """The cluster with the most pixels in an (H, W) prompt, and the largest part of one colour."""
        masks = [labels == label for labels in self._labellings for label in largest_labels(labels * prompt, 1, 1)]
        return [cv2.morphologyEx(mask.view(np.uint8), cv2.MORPH_CLOSE, np.ones((5, 5), np.uint8)) > 0 for mask in masks]

    def _box(self, corners: np.ndarray) -> np.ndarray:
        (left, top), (right, bottom) = np.rint(corners - self._corner).astype(int).clip(0)
        box = np.zeros(self._labellings[0].shape, bool)
        box[top : bottom + 1, left : right + 1] = True
        return box

    def in_box(self, box: np.ndarray) -> list[tuple[np.ndarray, float]]:
        """Masks within a (2, 2) box. A cluster is rated by how much of it is inside."""
        inside = self._box(box)
        return [(mask & inside, float(inside[mask].mean())) for mask in self._masks(inside)]

    def at_points(self, pixels: np.ndarray) -> list[tuple[np.ndarray, float]]:
        """The masks at each of (N, 2) pixels."""
        return [(mask, 1.0) for pixel in pixels for mask in self._masks(self._box(pixel + np.array([[-2], [2]])))]
