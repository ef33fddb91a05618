"""Adding scans to a model, which may be empty. The point indices that it has keep their meaning."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from kvil_ros.common.files import PathLike
from kvil_ros.common.progress import progress
from kvil_ros.documents.tracks import extended_id
from kvil_ros.geometry.rigid import invert
from kvil_ros.perception.models.category import Member, build_category, join_category, with_points_of
from kvil_ros.perception.models.completion import whole_instance
from kvil_ros.perception.models.model import ObjectModel, fingerprint
from kvil_ros.perception.models.shape import Shape
from kvil_ros.perception.models.surface import Surface
from kvil_ros.perception.scanning.fusion import pose_of
from kvil_ros.perception.scanning.views import TrainingSet, fuse_scan, label_views


@dataclass(frozen=True)
class Update:
    """The `model` lacks only a network for the categories in `untrained`. `skipped` counts what could not be used."""

    model: ObjectModel
    untrained: TrainingSet
    skipped: Counter[str]


def _category(old: ObjectModel, name: str, surfaces: Sequence[Surface]) -> tuple[Shape, dict[int, Member], np.ndarray]:
    """The shape, the members by the index of their surface, and the (4, 4) pose from the old shape's frame to its."""
    change = np.eye(4)
    if name in old.scanned:
        shape, new = old.shapes[name], dict[int, Member]()
        known = {one.colors.tobytes() for one in old.scans.get(name, [])}
        for index, surface in enumerate(surfaces):
            joined, member = join_category(shape, surface)
            if member.instance.colors.tobytes() not in known:  # a scan may be given again
                shape, new[index] = joined, member
        return shape, new, change
    shape, members = build_category(surfaces)
    if name in old.instances:
        shown = whole_instance(max(old.instances[name], key=lambda one: one.area))
        shape, members, change = with_points_of(shown, shape, members)
    return shape, dict(enumerate(members)), change


def with_scans(old: ObjectModel, paths: Sequence[PathLike]) -> Update:
    """Masks of the same name in several scans are instances of one category."""
    skipped = Counter[str]()
    fused = [fuse_scan(path, skipped) for path in progress(paths, "Fusing the scans")]
    shapes, scans, appearances = dict(old.shapes), dict(old.scans), dict(old.appearances)
    instances = dict(old.instances)
    labelled: list[dict[str, tuple[Surface, Member]]] = [{} for _ in paths]
    names = sorted({name for scan in fused for name in scan})
    for name in progress(names, "Matching the instances"):
        numbers = [number for number, scan in enumerate(fused) if name in scan]
        shapes[name], members, change = _category(old, name, [fused[number][name].surface for number in numbers])
        if name in instances:  # the search compares the orientations of all instances, so they need one frame
            instances[name] = [one.moved(change) for one in instances[name]]
        if name in appearances:
            appearances[name] = [one.moved(change) for one in appearances[name]]
        scans[name] = old.scans.get(name, []) + [member.instance for member in members.values()]
        for index, member in members.items():
            surface, regions = fused[numbers[index]][name]
            if name not in old.scanned:
                labelled[numbers[index]][name] = surface, member
            for region in regions:
                looks = region.appearance(invert(pose_of(region.frame)) @ member.pose)
                appearances[name] = [*appearances.get(name, []), looks]

    added = {name: shapes[name] for name in names if name not in old.shapes}
    model_id = extended_id(old.id, fingerprint(added)) if added else old.id
    untrained = label_views(
        {name: shapes[name] for name in names if name not in old.scanned},
        [(path, members) for path, members in zip(paths, labelled) if members],
    )
    model = replace(old, shapes=shapes, id=model_id, instances=instances, scans=scans, appearances=appearances)
    return Update(model, untrained, +skipped)
