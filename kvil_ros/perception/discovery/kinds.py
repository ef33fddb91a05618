"""The views that all demonstrations give of one name, merged into instances and into their category."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from kvil_ros.geometry.rigid import invert, transform
from kvil_ros.perception.discovery.reconstruction import View, reconstruct
from kvil_ros.perception.models.appearance import Appearance
from kvil_ros.perception.models.category import build_category
from kvil_ros.perception.models.completion import completed
from kvil_ros.perception.models.instance import Instance
from kvil_ros.perception.models.model import ObjectModel, fingerprint
from kvil_ros.perception.models.protrusions import protrusion_modes
from kvil_ros.perception.models.shape import DENSE_POINTS, Shape
from kvil_ros.perception.models.surface import Surface
from kvil_ros.perception.segmentation.region import Region
from kvil_ros.perception.tracking.table import table_shape
from kvil_ros.perception.tracking.tracker import Tracker

_VARIETY = 2.0  # see `build_category`: one or two instances show next to nothing of their kind
_ITSELF = 1.0  # the misfit of a rigid fit, up to which a view shows an instance that is known
_OWN_COLOURS = 0.7  # and the share of it that must have that instance's colours


class _Instance:
    """The `views` of one object, all in the frame of the first."""

    def __init__(self, views: list[View]) -> None:
        self.views = views
        # A view whose mask leaves out the spout fits any way round, and would then show free space where that is.
        self.seen = reconstruct([view for view in views if view.knows_heading])
        whole, self.to_surface = completed(self.seen, views[0].region.stands)
        indices = np.random.default_rng(0).permutation(len(whole.points))[: 2 * DENSE_POINTS]  # thinning is slow
        self.surface = Surface(
            whole.points[indices], whole.normals[indices], whole.colors[indices].astype(float), whole.spacing
        )


class Category(NamedTuple):
    """A kind's `shape`, its `instances` in that, each view's appearance, and the shape's pose in each instance."""

    shape: Shape
    instances: list[Instance]
    appearances: list[Appearance]
    poses: list[np.ndarray]


class Kind:
    """What the demonstrations have shown of one name."""

    def __init__(self, name: str, *regions: Region) -> None:
        self.name = name
        self._instances: list[_Instance] = []
        for region in regions:
            self.add(region)

    @property
    def regions(self) -> list[Region]:
        """The masks of this kind, one from each demonstration."""
        return [view.region for instance in self._instances for view in instance.views]

    @cached_property
    def category(self) -> Category:
        """The deformable shape that the views so far give."""
        shape, members = build_category([instance.surface for instance in self._instances], _VARIETY)
        poses = [invert(instance.to_surface) @ member.pose for instance, member in zip(self._instances, members)]
        if not shape.round:
            guessed = self._instances[0].seen.tree.query(transform(poses[0], members[0].bent))[0]
            about_axis = transform(members[0].pose, members[0].bent)
            parts = members[0].pose[:3, :3].T @ protrusion_modes(about_axis)
            shape = replace(shape, modes=np.concatenate([shape.modes, parts], -1), guessed=guessed)
        appearances = [
            view.region.appearance(view.pose @ pose) for one, pose in zip(self._instances, poses) for view in one.views
        ]
        return Category(shape, [member.instance for member in members], appearances, poses)

    def add(self, region: Region) -> None:
        """Take in a mask of the first frame of one more demonstration: as a known instance if it fits one."""
        if (known := self._known(region)) is None:
            self._instances.append(_Instance([View.upright(region)]))
        else:
            self._instances[known[0]] = _Instance([*self._instances[known[0]].views, known[1]])
        self.__dict__.pop("category", None)

    def _known(self, region: Region) -> tuple[int, View] | None:
        """The number of the instance that a region shows, and the region as a view of that."""
        if not self._instances:
            return None
        find = self.tracker().begin(self.name, region)
        metrics = find.metrics
        _, instances, _, poses = self.category
        for number, instance in enumerate(instances):
            itself = np.array_equal(metrics.fit.model.points, instance.points)
            if itself and metrics.misfit < _ITSELF and metrics.matched > _OWN_COLOURS:
                return number, View(region, metrics.fit.pose @ invert(poses[number]), find.decided)
        return None

    def tracker(self) -> Tracker:
        """A tracker for this kind alone."""
        return Tracker(model_of({self.name: self}), [self.name])


def model_of(kinds: Mapping[str, Kind], tables: Sequence[str] = ()) -> ObjectModel:
    """The object model of some `kinds` by name. `tables` are the names that stand for the table."""
    shapes = {name: kind.category.shape for name, kind in kinds.items()}
    instances = {name: kind.category.instances for name, kind in kinds.items()}
    appearances = {name: kind.category.appearances for name, kind in kinds.items()}
    shapes |= {name: table_shape() for name in tables}
    return ObjectModel(shapes, fingerprint(shapes), instances=instances, appearances=appearances, tables=list(tables))
