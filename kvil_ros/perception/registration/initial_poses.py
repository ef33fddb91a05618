"""Poses to try that depth alone proposes: the model in the place of anything of about its size."""

from collections.abc import Sequence

import numpy as np

from kvil_ros.geometry import clouds
from kvil_ros.geometry.fit import diameter, principal_axes
from kvil_ros.geometry.rigid import pose_from, rotation_between, rotation_from
from kvil_ros.perception.models.shape_model import ShapeModel
from kvil_ros.perception.picture import SAME_COLOR
from kvil_ros.perception.planes import Plane
from kvil_ros.perception.registration.scene_cloud import SceneCloud

_VOXEL = 0.01  # metres
_GAP = 2 * _VOXEL  # things that are farther apart are told apart
_MIN_VOXELS, _MAX_CLUSTERS = 15, 10
_PART = 0.7  # of a cluster's points, up to which a part of one colour counts as a thing of its own
_SIZES = (0.55, 1.7)  # times the category's, of a thing that is tried as one of it
_HEADINGS, _ROLLS = 8, 4
_SHORTEST = 0.3  # of a slender model's length: what a hand leaves in view of it, in one piece


def clusters_of(cloud: SceneCloud) -> list[np.ndarray]:
    """The (N, 3) points of each thing that touches no other, and of its parts of one colour: a cup without the hand."""
    if not len(cloud.points):
        return []
    cells = clouds.voxel_means(np.hstack([cloud.points, cloud.color_features]), _VOXEL)
    points, color_features = np.hsplit(cells, 2)
    wholes, parts = (
        clouds.clusters(points, _GAP),
        clouds.clusters(np.hstack([points, 2 * _GAP / SAME_COLOR * color_features]), _GAP),
    )
    whole_sizes, part_sizes = np.bincount(wholes), np.bincount(parts)
    distinct = (part_sizes[parts] >= _MIN_VOXELS) & (part_sizes[parts] < _PART * whole_sizes[wholes])
    clusters = [points[wholes == label] for label in np.flatnonzero(whole_sizes >= _MIN_VOXELS)]
    return clusters + [points[parts == label] for label in np.unique(parts[distinct])]


def upright_poses(model: ShapeModel, clusters: Sequence[np.ndarray], planes: Sequence[Plane]) -> list[np.ndarray]:
    """(4, 4) poses of a model upright on the `planes`, at all headings, in each (N, 3) cluster of its size."""
    low, high = model.points.min(0), model.points.max(0)
    candidates = []
    for cluster in clusters if planes else ():
        below = min(planes, key=lambda plane: abs(plane.heights(cluster.mean(0))))
        ratios = diameter(cluster) / model.size, (np.ptp(below.heights(cluster)) + _GAP) / (high[2] - low[2] + _VOXEL)
        if min(ratios) > _SIZES[0] and max(ratios) < _SIZES[1]:
            candidates.append((cluster, rotation_between(np.array([0, 0, 1.0]), below.normal)))
    poses = []
    for cluster, level in sorted(candidates, key=lambda candidate: candidate[0][:, 2].mean())[:_MAX_CLUSTERS]:
        for heading in np.arange(1 if model.round else _HEADINGS) * 2 * np.pi / _HEADINGS:
            turn = level @ rotation_from([0, 0, heading])
            local = cluster @ turn
            poses.append(pose_from(turn, turn @ (local.min(0) + local.max(0) - low - high) / 2))
    return poses


def lengthwise_poses(model: ShapeModel, clusters: Sequence[np.ndarray]) -> list[np.ndarray]:
    """(4, 4) poses of a slender model along the clusters that are slender too, however they lie or are held."""
    if not model.slender:
        return []
    along = model.points @ model.long_axis
    thickness, candidates, poses = principal_axes(model.points)[0][1], [], []
    for cluster in sorted(clusters, key=lambda cluster: cluster[:, 2].mean()):
        spreads, axes = principal_axes(cluster)
        if _SHORTEST < diameter(cluster) / model.size < _SIZES[1] and spreads[1] < _SIZES[1] * thickness:
            candidates.append((cluster, axes[0]))
    for cluster, axis in candidates[:_MAX_CLUSTERS]:
        for direction in (axis, -axis):
            reach = (cluster - cluster.mean(0)) @ direction
            for roll in np.arange(1 if model.round else _ROLLS) * 2 * np.pi / _ROLLS:
                turn = rotation_from(roll * direction) @ rotation_between(model.long_axis, direction)
                # Either of the cluster's ends may be a true one.
                for shift in (reach.min() - along.min(), reach.max() - along.max()):
                    poses.append(pose_from(turn, cluster.mean(0) + shift * direction))
    return poses
