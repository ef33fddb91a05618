"""Adding scans to a model, which may be empty. The rows that it has keep their meaning."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

from kvil_ros.files import PathLike
from kvil_ros.perception.models.category import Member, build_category, join_category, with_rows_of
from kvil_ros.perception.models.completion import whole_instance
from kvil_ros.perception.models.model import ObjectModel, fingerprint
from kvil_ros.perception.models.shape import Shape
from kvil_ros.perception.models.surface import Surface
from kvil_ros.perception.scanning.views import TrainingSet, fuse_scan, label_views
from kvil_ros.progress import progress
from kvil_ros.tracks import extended_id


@dataclass(frozen=True)
class Update:
    """The `model` lacks only a network for the categories in `untrained`. `skipped` counts what could not be used."""

    model: ObjectModel
    untrained: TrainingSet
    skipped: Counter[str]


def _category(old: ObjectModel, name: str, surfaces: Sequence[Surface]) -> tuple[Shape, list[Member]]:
    if name in old.scanned:
        shape, members = old.shapes[name], list[Member]()
        known = {one.colors.tobytes() for one in old.scans.get(name, [])}
        for surface in surfaces:
            joined, member = join_category(shape, surface)
            if member.instance.colors.tobytes() not in known:  # a scan may be given again
                shape, members = joined, [*members, member]
        return shape, members
    shape, members = build_category(surfaces)
    if name not in old.instances:
        return shape, members
    return with_rows_of(whole_instance(max(old.instances[name], key=lambda one: one.area)), shape, members)


def with_scans(old: ObjectModel, paths: Sequence[PathLike]) -> Update:
    """Masks of the same name in several scans are instances of one category."""
    skipped = Counter[str]()
    surfaces = [fuse_scan(path, skipped) for path in progress(paths, "Fusing the scans")]
    shapes, scans = dict(old.shapes), dict(old.scans)
    labelled: list[dict[str, tuple[Surface, Member]]] = [{} for _ in paths]
    names = sorted({name for scan in surfaces for name in scan})
    for name in progress(names, "Matching the instances"):
        numbers = [number for number, scan in enumerate(surfaces) if name in scan]
        shapes[name], members = _category(old, name, [surfaces[number][name] for number in numbers])
        scans[name] = old.scans.get(name, []) + [member.instance for member in members]
        for number, member in zip(numbers, members if name not in old.scanned else ()):
            labelled[number][name] = surfaces[number][name], member

    added = {name: shapes[name] for name in names if name not in old.shapes}
    model_id = extended_id(old.id, fingerprint(added)) if added else old.id
    untrained = label_views(
        {name: shapes[name] for name in names if name not in old.scanned},
        [(path, members) for path, members in zip(paths, labelled) if members],
    )
    return Update(replace(old, shapes=shapes, id=model_id, scans=scans), untrained, +skipped)
