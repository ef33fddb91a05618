"""A category's deformable shape: its instances are put into correspondence by non-rigid ICP, and then by PCA."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from kvil_ros.geometry.fit import diameter, lengths, principal_axes
from kvil_ros.geometry.rigid import invert, pose_from, rotation_from, transform
from kvil_ros.perception.models.instance import Instance
from kvil_ros.perception.models.shape import DENSE_POINTS, TRACKED_POINTS, Equations, Shape, smooth_modes
from kvil_ros.perception.models.surface import Surface
from kvil_ros.perception.models.symmetry import mostly_symmetric

MODES = 24
HEADINGS = 24
_PLIANT = (0.2, 0.05, 24)  # `smooth_modes` with which one instance can be bent onto any other
_PROFILE_ANGLES = np.linspace(-1.3, 1.3, 15)  # radians above the level
_OUT_OF_ROUND = 0.002  # metres by which the sides of a round thing may differ,
_OUT_OF_ROUND_SHARE = 0.02  # and this share of its size
_MEASUREMENTS = 100  # that all points together count as, against the modes' unit variance
_ROUGH_POINTS = 300
_ROUGH_SCALES = np.geomspace(0.15, 0.04, 8)  # of its size: the shrinking reach of a rough fit's steps,
_FINE_SCALES = np.geomspace(0.2, 0.012, 30)  # and of the fine one's
_UNDERSAMPLED = 1.5  # times as much as a few scans differ, their category does
_UNSEEN_STRETCH = 0.06  # `smooth_modes` for what no scan has shown
_UNSEEN_BEND = 0.012
_UNSEEN_BENDS = 12
_JOINED = 0.75  # of a new scan's difference, which becomes one standard deviation


@dataclass(frozen=True, eq=False)
class Member:
    """A scan as one of its category.

    Attributes:
        scan: Its surface, in its own world.
        bent: (P, 3), the shape's points where they lie on it, in the shape's frame.
        pose: (4, 4), from that frame to the scan's world.
    """

    scan: Surface
    bent: np.ndarray
    pose: np.ndarray

    @property
    def instance(self) -> Instance:
        """In the shape's frame."""
        colors = np.rint(self.scan.colors).astype(np.uint8)
        moved = Instance(self.scan.points, self.scan.normals, colors).moved(invert(self.pose))
        return replace(moved, tracked=self.bent[:TRACKED_POINTS])


def _middle(points: np.ndarray) -> np.ndarray:
    return (points.min(0) + points.max(0)) / 2


def _is_round(points: np.ndarray) -> bool:
    """Whether the outside of (P, 3) points is a surface of revolution about z. Insides are only ever partly scanned."""
    size, profile = diameter(points), np.c_[lengths(points[:, :2]), points[:, 2]]
    sectors = np.floor(np.arctan2(points[:, 1], points[:, 0]) / (np.pi / 4))
    angles = _PROFILE_ANGLES
    # How far each sector reaches, in several directions of its own half plane.
    reaches = np.array([(profile[sectors == s] @ [np.cos(angles), np.sin(angles)]).max(0) for s in np.unique(sectors)])
    return len(reaches) >= 8 and bool(np.ptp(reaches, axis=0).max() < _OUT_OF_ROUND + _OUT_OF_ROUND_SHARE * size)


def _template(surface: Surface) -> tuple[Shape, np.ndarray]:
    """The first instance about its middle, with its longest level direction along x; and its (4, 4) pose."""
    longest = principal_axes(surface.points * (1, 1, 0))[1][0]
    turn = rotation_from([0, 0, np.arctan2(longest[1], longest[0])])
    pose = pose_from(turn, turn @ _middle(surface.points @ turn))
    points = transform(invert(pose), surface.points)
    is_round = _is_round(points)
    return Shape(points, surface.normals @ turn, smooth_modes(points, is_round, *_PLIANT), is_round), pose


def _register(
    template: Shape, target: np.ndarray, pose: np.ndarray, count: int, scales: np.ndarray
) -> tuple[float, np.ndarray, np.ndarray]:
    """Non-rigid ICP of a template onto another instance, with nearest neighbours in both directions.

    Args:
        target: (N, 3) metres, the instance's surface.
        pose: (4, 4), a first guess from the template's frame to the target's.
        count: How many points of each take part.
        scales: For each step, the distance that counts as one standard deviation, as a share of the template's size.

    Returns:
        The cost, the pose, and the template's (P, 3) points as they are bent, in its own frame.
    """
    shape = Shape(template.points[:count], template.normals[:count], template.modes[:count], template.round)
    target, coefficients = target[:count], np.zeros(template.modes.shape[2])
    for scale in scales * template.size:
        instance, local = shape.instance(coefficients), transform(invert(pose), target)
        (out, nearest), (back, indices) = KDTree(local).query(instance), KDTree(instance).query(local)
        indices, goals = np.r_[np.arange(len(instance)), indices], np.vstack([local[nearest], local])
        equations = Equations(shape, instance, coefficients)
        equations.onto(
            indices,
            goals,
            shape.normals[indices],
            np.full(len(indices), _MEASUREMENTS / len(indices) / scale**2),
            shape.spacing / 2,
        )
        motion, change = equations.solve()
        pose, coefficients = pose @ motion, coefficients + change
    cost = _MEASUREMENTS * np.mean(np.r_[out, back] ** 2) / scale**2 + coefficients @ coefficients
    return float(cost), pose, template.instance(coefficients)


def _align(template: Shape, surface: Surface) -> tuple[np.ndarray, np.ndarray]:
    """The pose and the template's points on another instance, which stood the same way up at any heading."""
    target, starts = surface.points, []
    for heading in np.linspace(0, 2 * np.pi, 1 if template.round else HEADINGS, endpoint=False):
        turn = rotation_from([0, 0, heading])
        start = pose_from(turn, turn @ _middle(target @ turn))
        starts.append(_register(template, target, start, _ROUGH_POINTS, _ROUGH_SCALES))
    best = min(starts, key=lambda start: start[0])
    return _register(template, target, best[1], DENSE_POINTS, _FINE_SCALES)[1:]


def _strongest(modes: np.ndarray) -> np.ndarray:
    """The (P, 3, MODES) principal components of (P, 3, K) modes."""
    vectors, values, _ = np.linalg.svd(modes.reshape(-1, modes.shape[2]), full_matrices=False)
    return (vectors * values)[:, :MODES].reshape(len(modes), 3, -1)


def build_category(surfaces: Sequence[Surface], variety: float = 1.0) -> tuple[Shape, list[Member]]:
    """The category's shape, and each surface as one of it.

    `variety` scales the deformations that none of the surfaces shows, and that other instances may have.
    """
    surfaces = [surface.thinned(DENSE_POINTS) for surface in surfaces]
    template, first = _template(surfaces[0])
    poses, instances = zip((first, template.points), *(_align(template, surface) for surface in surfaces[1:]))
    mean = np.mean(instances, 0)
    shown = _UNDERSAMPLED * np.moveaxis(instances - mean, 0, -1) / np.sqrt(len(instances))
    unseen = variety * smooth_modes(mean, template.round, _UNSEEN_STRETCH, _UNSEEN_BEND, _UNSEEN_BENDS)
    unseen = unseen if template.round else mostly_symmetric(mean, unseen)
    modes = _strongest(np.concatenate([shown, unseen], -1))
    return Shape(mean, template.normals, modes, template.round), list(map(Member, surfaces, instances, poses))


def join_category(shape: Shape, surface: Surface) -> tuple[Shape, Member]:
    """The shape with the same points, which can now also bend to this surface, and the surface as one of it."""
    surface = surface.thinned(DENSE_POINTS)
    pose, bent = _align(replace(shape, modes=smooth_modes(shape.points, shape.round, *_PLIANT)), surface)
    modes = _strongest(np.concatenate([shape.modes, _JOINED * (bent - shape.points)[..., None]], -1))
    return replace(shape, modes=modes), Member(surface, bent, pose)


def with_points_of(shown: Instance, shape: Shape, members: Sequence[Member]) -> tuple[Shape, list[Member], np.ndarray]:
    """Give a scanned category the tracked points of a demonstrated instance, so that skills learned on those still run.

    Args:
        shown: The demonstrated instance, with its unseen sides completed.
        shape, members: The category, and the scans that it was built from.

    Returns:
        The same two with their points numbered anew, and the (4, 4) pose from the instance's frame to the category's.
    """
    middle = _middle(shown.points)
    count = min(len(shown.points), DENSE_POINTS)
    points = np.vstack([shown.points[:count], shown.tracked]) - middle
    normals = np.vstack([shown.normals[:count], shown.normals[shown.tree.query(shown.tracked)[1]]])
    template = Shape(points, normals, smooth_modes(points, shape.round, *_PLIANT), shape.round)
    pose, bent = _align(template, Surface(shape.points, shape.normals, shape.points, shape.spacing))
    lent = transform(pose, bent[count:])
    # Each moves with the point of the category that is nearest to it.
    nearest = KDTree(shape.points).query(lent)[1]
    indices, offsets = np.r_[nearest, np.arange(len(shape.points))], np.zeros((len(lent) + len(shape.points), 3))
    offsets[: len(lent)] = lent - shape.points[nearest]
    renumbered = Shape(shape.points[indices] + offsets, shape.normals[indices], shape.modes[indices], shape.round)
    members = [Member(member.scan, member.bent[indices] + offsets, member.pose) for member in members]
    return renumbered, members, pose @ pose_from(None, -middle)
