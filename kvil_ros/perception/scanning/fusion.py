"""Posed depth images fused into one object's surface, and that surface drawn back as masks."""

from collections.abc import Sequence

import cv2
import numpy as np
from scipy.spatial import KDTree

from kvil_ros.common.errors import KvilError
from kvil_ros.geometry.clouds import clusters, patch_normals, voxel_means
from kvil_ros.geometry.rigid import invert, transform, unit
from kvil_ros.perception.depth import foreground
from kvil_ros.perception.models.surface import Surface
from kvil_ros.recordings.frame import Frame

MIN_POINTS = 300
MIN_VOTES = 0.2  # the share of the views that see a point which must also have it in their mask
_VISIBLE = 0.01  # metres between a point and its pixel's depth
_PIERCED = 0.02  # metres by which the depth lies behind a point that is seen through
_EXTENT = [97, 3]  # percentiles between which the size is measured
_ACROSS = 130  # points along that size,
_FINEST = 0.001  # at least so many metres apart,
_COARSEST = 0.01  # and at most so many
_CONNECTED = 2.5  # spacings between points of one surface,
_LEAST_GAP = 0.005  # or these metres
_NEIGHBOURS = 16  # that give a normal
_ON_SURFACE = 1.2  # spacings from a point, within which a pixel shows it,
_DEPTH_NOISE = 0.0035  # or these metres


def pose_of(frame: Frame) -> np.ndarray:
    """The (4, 4) pose of a frame that is known to have one."""
    assert frame.camera_to_world is not None
    return frame.camera_to_world


def world_points(frame: Frame, mask: np.ndarray | None = None, step: int = 1) -> np.ndarray:
    """The (P, 3) points of a posed frame's depth in the world: of every `step`-th pixel, within an (H, W) `mask`."""
    return transform(pose_of(frame), frame.camera.cloud(frame.depth, mask, step))


def _supported(points: np.ndarray, frames: Sequence[Frame], masks: Sequence[np.ndarray]) -> np.ndarray:
    """Whether the `masks` vote for each of (P, 3) points in the world, and few of the posed `frames` see through it."""
    marked, seen, pierced = np.zeros((3, len(points)))
    for frame, mask in zip(frames, masks):
        local = transform(invert(pose_of(frame)), points)
        rows, columns, inside = frame.camera.pixels_of(local)
        behind = np.where(inside, frame.depth[rows, columns] - local[:, 2], -np.inf)
        visible = np.abs(behind) < _VISIBLE
        seen += visible
        marked += visible & mask[rows, columns]
        pierced += behind > _PIERCED
    return (marked >= np.maximum(MIN_VOTES * seen, 1)) & (pierced < seen)


def fuse(frames: Sequence[Frame], masks: Sequence[np.ndarray]) -> Surface:
    """The one connected surface that the masks agree on. They may be partial, or spill over."""
    rows = [np.zeros((0, 9))]
    for frame, mask in zip(frames, masks):
        own = foreground(frame.depth, mask)
        points = world_points(frame, own)
        rows.append(np.hstack([points, unit(pose_of(frame)[:3, 3] - points), frame.color[own]]))
    samples = np.vstack(rows)
    if len(samples) < MIN_POINTS:
        raise KvilError("the masks cover too few pixels that have depth")
    size = np.linalg.norm(np.subtract(*np.percentile(samples[:, :3], _EXTENT, axis=0)))
    spacing = float(np.clip(size / _ACROSS, _FINEST, _COARSEST))
    samples = voxel_means(samples, spacing)
    samples = samples[_supported(samples[:, :3], frames, masks)]
    if len(samples) >= MIN_POINTS:
        labels = clusters(samples[:, :3], max(_CONNECTED * spacing, _LEAST_GAP))
        samples = samples[labels == np.bincount(labels).argmax()]
    if len(samples) < MIN_POINTS:
        raise KvilError("the masks do not agree on one surface; check the masks and that poses are camera to world")

    points, towards_camera, colors = np.hsplit(samples, 3)
    # The direction from which a point was seen keeps the two sides of a thin wall apart.
    keys = np.hstack([points, 2 * spacing * towards_camera])
    patches = points[KDTree(keys).query(keys, _NEIGHBOURS)[1]]
    centres, normals = patches.mean(1), patch_normals(patches)
    normals *= np.where((normals * towards_camera).sum(1) < 0, -1, 1)[:, None]
    points = points - normals * ((points - centres) * normals).sum(1, keepdims=True)
    return Surface(points, normals, colors, spacing)


def nearest_surface_point(frame: Frame, surface: Surface, tree: KDTree) -> np.ndarray:
    """For each pixel, the index of the surface's point that it shows, or -1. `tree` holds those points."""
    rows, columns, inside = frame.camera.pixels_of(transform(invert(pose_of(frame)), surface.points))
    outline = np.zeros(frame.depth.shape, np.uint8)
    outline[rows[inside], columns[inside]] = 1
    near = (cv2.dilate(outline, np.ones((9, 9), np.uint8)) > 0) & (frame.depth > 0)
    found = tree.query(
        world_points(frame, near), distance_upper_bound=max(_ON_SURFACE * surface.spacing, _DEPTH_NOISE)
    )[1]
    labels = np.full(frame.depth.shape, -1, np.int32)
    labels[near] = np.where(found < len(surface.points), found, -1)
    return labels


def mask_of(labels: np.ndarray, frame: Frame, surface: Surface) -> np.ndarray:
    """The (H, W) pixels whose `labels` are not -1, and the holes in depth that the `surface` lies behind."""
    rows, columns, inside = frame.camera.pixels_of(transform(invert(pose_of(frame)), surface.points))
    drawn = (labels >= 0).astype(np.uint8)
    drawn[rows[inside], columns[inside]] |= frame.depth[rows[inside], columns[inside]] == 0
    closed = cv2.morphologyEx(drawn, cv2.MORPH_CLOSE, np.ones((5, 5), np.uint8)) > 0
    return (labels >= 0) | (closed & (frame.depth == 0))
