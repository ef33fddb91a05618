"""Poses to try that depth alone proposes: the figure in the place of anything of about its size."""

from collections.abc import Sequence

import numpy as np

from kvil_ros.geometry.clouds import clusters, voxel_means
from kvil_ros.geometry.fit import diameter, principal_axes
from kvil_ros.geometry.rigid import pose_from, rotation_between, rotation_from
from kvil_ros.perception.picture import SAME_TONE
from kvil_ros.perception.planes import Plane
from kvil_ros.perception.tracking.categories.figure import Figure
from kvil_ros.perception.tracking.categories.sighting import Sighting

_VOXEL = 0.01  # metres
_GAP = 2 * _VOXEL  # things that are farther apart are told apart
_MIN_VOXELS, _MAX_LUMPS = 15, 10
_PART = 0.7  # of a lump's points, up to which a part of one colour counts as a thing of its own
_SIZES = (0.55, 1.7)  # times the category's, of a thing that is tried as one of it
_HEADINGS, _ROLLS = 8, 4
_SHORTEST = 0.3  # of a slender figure's length: what a hand leaves in view of it, in one piece


def lumps_of(sighting: Sighting) -> list[np.ndarray]:
    """The (N, 3) points of each thing that touches no other, and of its parts of one colour: a cup without the hand."""
    if not len(sighting.points):
        return []
    cells = voxel_means(np.hstack([sighting.points, sighting.tones]), _VOXEL)
    points, tones = np.hsplit(cells, 2)
    wholes, parts = clusters(points, _GAP), clusters(np.hstack([points, 2 * _GAP / SAME_TONE * tones]), _GAP)
    whole_sizes, part_sizes = np.bincount(wholes), np.bincount(parts)
    distinct = (part_sizes[parts] >= _MIN_VOXELS) & (part_sizes[parts] < _PART * whole_sizes[wholes])
    lumps = [points[wholes == label] for label in np.flatnonzero(whole_sizes >= _MIN_VOXELS)]
    return lumps + [points[parts == label] for label in np.unique(parts[distinct])]


def upright_poses(figure: Figure, lumps: Sequence[np.ndarray], planes: Sequence[Plane]) -> list[np.ndarray]:
    """(4, 4) poses at all headings, for the nearest of the lumps that are about as large and as tall as the figure."""
    low, high = figure.points.min(0), figure.points.max(0)
    candidates = []
    for lump in lumps if planes else ():
        below = min(planes, key=lambda plane: abs(plane.heights(lump.mean(0))))
        ratios = diameter(lump) / figure.size, (np.ptp(below.heights(lump)) + _GAP) / (high[2] - low[2] + _VOXEL)
        if min(ratios) > _SIZES[0] and max(ratios) < _SIZES[1]:
            candidates.append((lump, rotation_between(np.array([0, 0, 1.0]), below.normal)))
    poses = []
    for lump, level in sorted(candidates, key=lambda candidate: candidate[0][:, 2].mean())[:_MAX_LUMPS]:
        for heading in np.arange(1 if figure.round else _HEADINGS) * 2 * np.pi / _HEADINGS:
            turn = level @ rotation_from([0, 0, heading])
            local = lump @ turn
            poses.append(pose_from(turn, turn @ (local.min(0) + local.max(0) - low - high) / 2))
    return poses


def lengthwise_poses(figure: Figure, lumps: Sequence[np.ndarray]) -> list[np.ndarray]:
    """(4, 4) poses of a slender figure along the lumps that are slender too, however they lie or are held."""
    if not figure.slender:
        return []
    along = figure.points @ figure.long_axis
    thickness, candidates, poses = principal_axes(figure.points)[0][1], [], []
    for lump in sorted(lumps, key=lambda lump: lump[:, 2].mean()):
        spreads, axes = principal_axes(lump)
        if _SHORTEST < diameter(lump) / figure.size < _SIZES[1] and spreads[1] < _SIZES[1] * thickness:
            candidates.append((lump, axes[0]))
    for lump, axis in candidates[:_MAX_LUMPS]:
        for direction in (axis, -axis):
            reach = (lump - lump.mean(0)) @ direction
            for roll in np.arange(1 if figure.round else _ROLLS) * 2 * np.pi / _ROLLS:
                turn = rotation_from(roll * direction) @ rotation_between(figure.long_axis, direction)
                # Either of the lump's ends may be a true one.
                for shift in (reach.min() - along.min(), reach.max() - along.max()):
                    poses.append(pose_from(turn, lump.mean(0) + shift * direction))
    return poses
