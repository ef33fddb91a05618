"""Which recordings show the same instance. Their views then make one surface."""

from dataclasses import replace

import numpy as np

from kvil_ros.geometry.rigid import invert, transform
from kvil_ros.perception.discovery.reconstruction import Reconstruction
from kvil_ros.perception.models.instance import Instance
from kvil_ros.perception.tracking.alignment import aligned
from kvil_ros.perception.tracking.instances import best_instance
from kvil_ros.perception.tracking.recognition import Clutter

_MIN_OVERLAP = 0.6  # the share of a view that a known surface must explain, so that the pose between them is certain
_MIN_AGREEMENT = 0.78  # from 0 to 1; another instance of nearly the same shape and colour has less
_MAX_IN_AIR = 0.05  # the share of a view that may lie where the known instance is not
_COMPARED_POINTS = 3000


class Collection:
    """The instances of one name."""

    def __init__(self) -> None:
        self.instances: list[Instance] = []
        self._reconstructions: list[Reconstruction] = []

    @property
    def stood(self) -> list[bool]:
        """For each instance, whether it was first seen standing on the table."""
        return [reconstruction.stood for reconstruction in self._reconstructions]

    def add(self, new: Reconstruction) -> None:
        """Take in what one recording showed, as more of a known instance or as a new one."""
        for number, (instance, known) in enumerate(zip(self.instances, self._reconstructions)):
            if (known_to_new := _same_object(instance, new)) is not None:
                for view in new.views:
                    known.add(replace(view, pose=aligned(known.draft(), view.picture, view.pose @ known_to_new).pose))
                self.instances[number] = known.instance()
                return
        self.instances.append(new.instance())
        self._reconstructions.append(new)


def _same_object(instance: Instance, new: Reconstruction) -> np.ndarray | None:
    """The (4, 4) pose from the instance's frame to the reconstruction's, if they are one object."""
    view = new.views[0]
    points, tones = view.picture.points[view.mask].astype(float), view.picture.tones[view.mask]
    rows = np.random.default_rng(0).permutation(len(points))[:_COMPARED_POINTS]
    found = best_instance([instance], view.picture, Clutter(points[rows], tones[rows]), np.random.default_rng(0))
    if found is None or found.support < _MIN_AGREEMENT * found.confirmed:
        return None
    local = transform(invert(found.pose), points[rows])
    overlap = np.mean(instance.tree.query(local)[0] < view.tolerance + instance.spacing)
    if overlap < _MIN_OVERLAP or instance.free_space.holds(local).mean() > _MAX_IN_AIR:
        return None
    return invert(view.pose) @ found.pose
