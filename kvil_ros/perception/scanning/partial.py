"""Scans that show one side of an object only, as on a shelf.

One side is often a plain face, along which ICP slides until an outline stops it. So SAM completes the given masks, and
the object is later sought by its looks and fitted to a mask, as a demonstrated one is.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from kvil_ros.geometry.fit import lengths
from kvil_ros.geometry.rigid import invert, pose_from, transform
from kvil_ros.perception.models.surface import Surface
from kvil_ros.perception.planes import Backdrop
from kvil_ros.perception.scanning.fusion import pose_of, world_points
from kvil_ros.perception.segmentation import sam
from kvil_ros.perception.segmentation.prompts import regions_in_boxes
from kvil_ros.perception.segmentation.region import GOOD_MASK, Region
from kvil_ros.recordings.frame import Frame

_ONE_SIDED = 0.5  # the length of the mean normal, level with the table
_VIEWS = 6  # that are segmented
_STEPS = 8
_COVERED = 0.7  # of the fused surface, which a mask must show


def is_one_sided(surface: Surface) -> bool:
    """Whether it faces one way. All round, the normals would cancel."""
    return bool(lengths(surface.normals.mean(0)[:2]) > _ONE_SIDED)


def _shifted_onto(region: Region, surface: KDTree) -> Region:
    """With its camera moved until it lies on points in the world, by ICP in translation alone.

    A real camera's depth is off by a centimetre from one side of the image to the other, and a face would come out
    as several layers.
    """
    pose = pose_of(region.frame)
    for _ in range(_STEPS):
        points = transform(pose, region.points)
        gaps, indices = surface.query(points)
        pose = pose_from(None, (surface.data[indices] - points)[gaps <= np.median(gaps)].mean(0)) @ pose
    return replace(region, frame=replace(region.frame, camera_to_world=pose))


def whole_regions(frames: Sequence[Frame], surface: Surface) -> list[Region]:
    """In some of the posed frames, the whole of the thing that a surface in the world's frame is a part of."""
    regions = []
    for index in np.unique(np.linspace(0, len(frames) - 1, _VIEWS).round().astype(int)):
        frame = frames[index]
        rows, columns, inside = frame.camera.pixels_of(transform(invert(pose_of(frame)), surface.points))
        box = np.array([[[columns.min(), rows.min()], [columns.max(), rows.max()]]])
        for region in regions_in_boxes(frame, Backdrop().planes_in(frame), box, sam.FINE)[:1]:
            if region.quality > GOOD_MASK and np.mean(inside & region.mask[rows, columns]) > _COVERED:
                regions.append(region)
    if not regions:
        return []
    largest = max(regions, key=lambda region: region.area * region.measured)
    reference = KDTree(world_points(largest.frame, largest.own_depth > 0))
    return [_shifted_onto(region, reference) for region in regions]
