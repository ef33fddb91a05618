"""Scans turned into labelled training views. The labels come from poses and depth, never from a person."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from kvil_ros.common.errors import KvilError, concerning
from kvil_ros.common.files import PathLike
from kvil_ros.common.progress import progress
from kvil_ros.documents.tracks import HAND
from kvil_ros.geometry.rigid import transform
from kvil_ros.perception.depth import without_flying_pixels, without_pinholes
from kvil_ros.perception.models.category import Member
from kvil_ros.perception.models.shape import Shape
from kvil_ros.perception.models.surface import Surface
from kvil_ros.perception.picture import window_around
from kvil_ros.perception.scanning.fusion import fuse, mask_of, nearest_surface_point
from kvil_ros.perception.scanning.partial import is_one_sided, whole_regions
from kvil_ros.perception.scanning.scan import MAX_VIEWS
from kvil_ros.perception.segmentation.region import Region
from kvil_ros.recordings.frame import Frame
from kvil_ros.recordings.opening import open_recording

HOLD_OUT_EVERY = 8
MIN_PIXELS = 100
_MARGIN = 32  # pixels round a cutout


@dataclass(eq=False)
class View:
    """An image with labels of the same height and width.

    Attributes:
        color: (H, W, 3) uint8.
        category: uint8; 0 for the background, else 1 + the category's index.
        point: int16; the point index in the category's shape, or -1.
    """

    color: np.ndarray
    category: np.ndarray
    point: np.ndarray

    def __getitem__(self, window: tuple[slice, slice]) -> "View":
        return View(self.color[window].copy(), self.category[window].copy(), self.point[window].copy())


@dataclass
class TrainingSet:
    """`cutouts` and `held_out` have, per category, views cropped to it. `scenes` are whole images at half size."""

    shapes: dict[str, Shape] = field(default_factory=dict)
    cutouts: dict[str, list[View]] = field(default_factory=lambda: defaultdict(list))
    held_out: dict[str, list[View]] = field(default_factory=lambda: defaultdict(list))
    scenes: list[View] = field(default_factory=list)


def _read_scan(path: PathLike, skipped: Counter[str]) -> list[Frame]:
    """At most `MAX_VIEWS` frames of a scan, with their depth cleaned. Those without any are counted in `skipped`."""
    recording = open_recording(path)
    frames = [recording[i] for i in np.unique(np.linspace(0, len(recording) - 1, MAX_VIEWS).round().astype(int))]
    if frames[0].camera_to_world is None or not frames[0].masks:
        raise KvilError("a scan needs poses.txt and masks/<object>/; `kvil scan` makes both")
    if HAND in frames[0].masks:
        raise KvilError(f"{HAND!r} is the name of a person's hand, which needs no training; rename masks/{HAND}")
    skipped["frames without depth"] += sum(not frame.depth.any() for frame in frames)
    frames = [
        replace(frame, depth=without_flying_pixels(without_pinholes(frame.depth)))
        for frame in frames
        if frame.depth.any()
    ]
    if not frames:
        raise KvilError("no depth: every depth image is empty")
    return frames


class Fused(NamedTuple):
    """An object's `surface` in a scan's world. If that is one side only, some `regions` show how it looks."""

    surface: Surface
    regions: list[Region]


def _fused(frames: list[Frame], name: str) -> Fused:
    marked = [frame for frame in frames if frame.masks[name].any()]
    surface = fuse(marked, [frame.masks[name] for frame in marked])
    if not is_one_sided(surface) or not (regions := whole_regions(frames, surface)):
        return Fused(surface, [])
    return Fused(fuse([region.frame for region in regions], [region.mask for region in regions]), regions)


def _fuse_objects(frames: list[Frame], skipped: Counter[str]) -> dict[str, Fused]:
    """Fuse each masked object's views into one surface, by name. What cannot be used is counted in `skipped`."""
    objects = {}
    for name in frames[0].masks:
        skipped["empty masks"] += sum(not frame.masks[name].any() for frame in frames)
        try:
            objects[name] = _fused(frames, name)
        except KvilError as error:
            skipped[f"objects ({name}: {error})"] += 1
            problem = f"masks/{name}: {error}"
    if not objects:
        raise KvilError(problem)
    return objects


def fuse_scan(path: PathLike, skipped: Counter[str]) -> dict[str, Fused]:
    """Each object that a scan has masks of. What could not be used is counted in `skipped`."""
    with concerning(path):
        return _fuse_objects(_read_scan(path, skipped), skipped)


def _label(data: TrainingSet, frames: list[Frame], members: dict[str, tuple[Surface, Member]]) -> None:
    """Add a scan's posed `frames` to the training set, with each pixel's category and point.

    `members` has, by name, each object's surface and how its category's shape lies on that.
    """
    objects = {
        name: (surface, KDTree(transform(member.pose, member.bent)).query(surface.points)[1])
        for name, (surface, member) in members.items()
    }
    trees = {name: KDTree(surface.points) for name, (surface, _) in objects.items()}
    for index, frame in enumerate(frames):
        view = View(frame.color, np.zeros(frame.depth.shape, np.uint8), np.full(frame.depth.shape, -1, np.int16))
        masks = {}
        for name, (surface, indices) in objects.items():
            labels = nearest_surface_point(frame, surface, trees[name])
            masks[name] = mask_of(labels, frame, surface)
            view.category[masks[name]] = 1 + list(data.shapes).index(name)
            view.point[masks[name]] = np.where(labels >= 0, indices[labels], -1)[masks[name]]
        held_out = index % HOLD_OUT_EVERY == HOLD_OUT_EVERY // 2
        for name in (name for name, mask in masks.items() if mask.sum() >= MIN_PIXELS):
            (data.held_out if held_out else data.cutouts)[name].append(view[window_around(masks[name], _MARGIN)])
        if not held_out:
            data.scenes.append(view[::2, ::2])


def label_views(
    shapes: dict[str, Shape], scans: Sequence[tuple[PathLike, dict[str, tuple[Surface, Member]]]]
) -> TrainingSet:
    """`scans` pair each folder with those of its objects whose categories are in `shapes`."""
    data = TrainingSet(shapes)
    # Read again, so that only one scan's depth is in memory at a time.
    for path, members in progress(scans, "Labelling the views"):
        _label(data, _read_scan(path, Counter()), members)
    for name in shapes:
        if not data.cutouts[name]:
            raise KvilError(f"{scans[0][0]}: no view shows {MIN_PIXELS} pixels of {name}")
    return data
