"""Shape completion by symmetry (Bohg et al., "Mind the Gap: Robotic Grasping under Incomplete Observation", 2011).

A demonstration shows one side of an object. Most things that people handle are mirror symmetric about an upright
plane, and many have a round body. A symmetry is believed if it maps no point into space that the camera saw to be
free, and many points onto the surface that was seen.
"""

from collections.abc import Callable
from dataclasses import replace
from itertools import product

import numpy as np
from scipy.optimize import minimize
from scipy.spatial import KDTree

from kvil_ros.geometry.fit import farthest_points, lengths, principal_axes
from kvil_ros.geometry.rigid import invert, pose_from, rotation_between, rotation_from, transform, unit
from kvil_ros.perception.models.free_space import FreeSpace
from kvil_ros.perception.models.instance import Instance
from kvil_ros.perception.models.shape import DENSE_POINTS

_UP = np.array([0.0, 0.0, 1.0])
_PROBES = 250  # points that judge a symmetry
_NEAR = 0.06  # of the width: a point that lands farther from the surface lies on a side that was not seen
_VIOLATION = 15.0  # the cost of a point in free space, where one on an unseen side costs 1
_TURNS = rotation_from(np.outer(np.arange(1, 16) * np.pi / 8, _UP))
_SOME_TURNS = _TURNS[[0, 1, 3, 7, 11, 13, 14]]
_LEAN = 0.12  # radians by which a held thing usually leans
_RING_FREE, _RING_SEEN = 0.2, 0.3  # shares of its ring, for a point to be part of a round body
_BODY = 0.6  # of the points must be, for there to be a round body
_SKEW = 0.28  # the sine by which its normals usually miss the axis, at most; those of a box miss it by 0.4
_PROTRUDING = 0.012  # of the points may not be, on a thing that is round as a whole
_MIRROR_VIOLATIONS = (0.05, 0.01)  # of the points, up to which a mirror plane is believed, and a second one
_AS_FREE, _AS_CLOSE = 0.025, 0.1  # by which a plane may have more violations and wider gaps than the best
_SEAM, _CONVERGING = 0.2, -0.3  # of the size, and the cosine of their normals, for a point and its image to be joined
_BACK = 85  # the percentile of a rod's points; those beyond are noise
_OFF_CENTRE = 0.3  # of the size, by which a mirror plane may miss the middle of what was seen
_SHEET = 0.003  # metres that a flat thing is taken to be thick
_HALVINGS = 4  # of the grid on which a symmetry is sought


def _near(instance: Instance) -> float:
    """Metres within which a point counts as lying on the instance's surface."""
    return max(_NEAR * 4 * float(principal_axes(instance.points)[0][1]), 2 * instance.spacing)


def _minimum(cost: Callable[[np.ndarray], np.ndarray], first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Coarse-to-fine grid search: the (2,) parameters with the least cost.

    `cost` takes (N, 2) tries. `first` and `second` are the evenly spaced values of each parameter to begin with.
    """
    tries = np.array(list(product(first, second)))
    steps = np.array([first[1] - first[0], second[1] - second[0]])
    for _ in range(_HALVINGS):
        steps = steps / 2
        tries = tries[cost(tries).argmin()] + steps * np.array(list(product(range(-2, 3), repeat=2)))
    return tries[cost(tries).argmin()]


def _judged(instance: Instance, images: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For (..., 3) images of its points: whether each is in free space, and from 0 to 1 how far off the surface."""
    flat, near = images.reshape(-1, 3), _near(instance)
    gaps = np.minimum(instance.tree.query(flat, distance_upper_bound=near)[0] / near, 1)
    free = instance.free_space.holds(flat) & (gaps > 0.5)  # nearer, it is the camera's noise
    return free.reshape(images.shape[:-1]), gaps.reshape(images.shape[:-1])


def _mirrored(points: np.ndarray, planes: np.ndarray) -> np.ndarray:
    """(N, P, 3): (P, 3) points in each of (N, 2) upright planes, given by their normal's azimuth and their offset."""
    normals = np.c_[np.cos(planes[:, 0]), np.sin(planes[:, 0]), np.zeros(len(planes))]
    return points - 2 * (normals @ points.T - planes[:, 1:])[..., None] * normals[:, None]


def _with(instance: Instance, points: np.ndarray, normals: np.ndarray, colors: np.ndarray) -> Instance:
    """The instance with further points, except those in free space, and those where the same side is known already.

    Args:
        points, normals: (N, 3) metres and unit vectors, in the instance's frame.
        colors: (N, 3) RGB.
    """
    gaps, indices = instance.tree.query(points)
    known = (gaps < 0.6 * _near(instance)) & ((instance.normals[indices] * normals).sum(1) > 0)
    new = ~known & ~instance.free_space.holds(points)
    return replace(
        instance,
        points=np.vstack([instance.points, points[new]]),
        normals=np.vstack([instance.normals, normals[new]]),
        colors=np.vstack([instance.colors, colors[new]]),
    )


def _widened(instance: Instance, probes: np.ndarray, plane: np.ndarray) -> np.ndarray:
    """A mirror `plane`, moved away from the (P, 3) seen `probes` for as long as it fits about as well.

    The narrower a thing is taken to be, the more its two halves overlap. So the best match is too narrow unless the
    symmetry is exact, and would leave an arm too little clearance. A plane is its normal's azimuth and its offset.
    """
    side = np.sign(plane[1] - probes.mean(0)[:2] @ (np.cos(plane[0]), np.sin(plane[0])))
    planes = plane + np.outer(np.linspace(0, 2 * _near(instance), 25), (0, side))
    free, gaps = (values.mean(1) for values in _judged(instance, _mirrored(probes, planes)))
    as_good = (free <= free[0] + _AS_FREE) & (gaps <= gaps[0] + _AS_CLOSE)
    return planes[np.cumprod(as_good).sum() - 1]


def _behind(plane: np.ndarray, points: np.ndarray, normals: np.ndarray) -> np.ndarray:
    """A (2,) mirror plane, moved to the back of the (P, 3) points of a handle or a spout, which have (N, 3) normals.

    Only the near half of a rod is seen. That overlaps its image most in a plane through its own middle.
    """
    if not len(points):
        return plane
    normal = np.array([np.cos(plane[0]), np.sin(plane[0]), 0])
    away = -np.sign(normals.mean(0) @ normal)
    return np.array([plane[0], away * np.percentile(away * points @ normal, _BACK)])


def _seam(instance: Instance, chosen: np.ndarray, images: np.ndarray, normals: np.ndarray) -> tuple[np.ndarray, ...]:
    """Points, normals and colours that close the gap between some of the instance's points and their mirror images.

    An end that was seen only at a grazing angle would otherwise stay open between the two halves.

    Args:
        chosen: (P,), whether each point was mirrored.
        images, normals: (N, 3), those mirror images and their normals.
    """
    points, own = instance.points[chosen], instance.normals[chosen]
    heading_there = ((own * normals).sum(1) > _CONVERGING) & (lengths(images - points) < _SEAM * instance.size)
    shares = np.random.default_rng(0).random((heading_there.sum(), 1))
    between = (1 - shares) * points[heading_there] + shares * images[heading_there]
    return between, unit(own + normals)[heading_there], instance.colors[chosen][heading_there]


def _mirror_completed(instance: Instance, chosen: np.ndarray, reach: float) -> Instance:
    """The instance with mirror images added: in the best upright plane and, for a box, in one across that.

    Args:
        chosen: (P,), whether each point is mirrored.
        reach: Metres from the z axis within which the plane is sought.
    """
    probes, whole = instance.points[chosen][:_PROBES], instance

    def cost(planes: np.ndarray) -> np.ndarray:
        free, gaps = _judged(instance, _mirrored(probes, planes))
        return (_VIOLATION * free + gaps).mean(1)

    offsets = np.linspace(-reach, reach, 25)
    first = _minimum(cost, np.linspace(0, np.pi, 30, endpoint=False), offsets)
    first = _widened(instance, probes, first) if chosen.all() else _behind(first, probes, instance.normals[chosen])
    # A box has two, and the better may be the one that adds nothing.
    across = [_minimum(cost, first[0] + np.pi / 2 + np.array([0, 0.01]), offsets)] if chosen.all() else []
    for plane, allowed in zip([first, *across], _MIRROR_VIOLATIONS):
        points = _mirrored(instance.points[chosen], plane[None])[0]
        if _judged(instance, points)[0].sum() <= allowed * len(instance.points):
            normals = _mirrored(instance.normals[chosen], plane[None] * (1, 0))[0]
            whole = _with(whole, points, normals, instance.colors[chosen])
            whole = _with(whole, *_seam(instance, chosen, points, normals)) if chosen.all() else whole
    return whole


def _about_its_axis(instance: Instance, direction: np.ndarray, may_lean: bool) -> np.ndarray:
    """The (4, 4) pose that takes the instance to a frame whose z is its best axis of revolution.

    That axis lies along a (3,) `direction`, or near it if it `may_lean`.
    """
    level = pose_from(rotation_between(direction, _UP))
    upright, near = instance.moved(level), _near(instance)
    probes, normals = upright.points[: _PROBES // 2], upright.normals[: _PROBES // 2]
    # Only like sides are matched. The inside of a mug's far wall would draw the axis off by half its thickness.
    tree = KDTree(np.c_[upright.points, near / 2 * upright.normals])

    def frames(axes: np.ndarray) -> np.ndarray:
        """(N, 4, 4), for (N, 4) axes: their x and y at half height, and their tilts about x and y."""
        zeros = np.zeros(len(axes))
        return pose_from(rotation_from(np.c_[axes[:, 2:], zeros]), np.c_[axes[:, :2], zeros + upright.centre[2]])

    def cost(axes: np.ndarray) -> np.ndarray:
        turns = frames(axes)[:, None] @ pose_from(_SOME_TURNS) @ invert(frames(axes))[:, None]
        images = transform(turns, probes)
        oriented = np.concatenate([images, near / 2 * normals @ turns[..., :3, :3].swapaxes(-1, -2)], -1)
        gaps = np.minimum(tree.query(oriented, distance_upper_bound=near)[0] / near, 1)
        return (2 * upright.free_space.holds(images.reshape(-1, 3)).reshape(gaps.shape) + gaps).mean((1, 2))

    grid = np.linspace(upright.points.min(0), upright.points.max(0), 12).T
    axis = np.r_[_minimum(lambda places: cost(np.c_[places, 0 * places]), grid[0], grid[1]), 0, 0]
    if may_lean:
        options = {
            "initial_simplex": axis + np.vstack([np.zeros(4), np.diag([near, near, _LEAN, _LEAN])]),
            "maxfev": 150,
        }
        axis = minimize(lambda one: cost(one[None])[0], axis, method="Nelder-Mead", options=options).x
    return invert(frames(axis[None])[0]) @ level


def _round_body(instance: Instance) -> tuple[np.ndarray, bool]:
    """Which points lie on a body of revolution about z, and whether there is nothing else, such as a handle."""
    free, gaps = _judged(instance, instance.points @ _TURNS.swapaxes(1, 2))
    body = (free.mean(0) < _RING_FREE) & ((gaps < 1).mean(0) > _RING_SEEN)
    tangents = unit(np.cross(_UP, instance.points))
    if body.mean() < _BODY or np.median(np.abs((instance.normals * tangents).sum(1))) > _SKEW:
        return np.zeros_like(body), False
    # A handle reaches well beyond the body, where a real camera's errors only graze free space.
    profile = np.c_[lengths(instance.points[:, :2]), instance.points[:, 2]]
    protruding = ~body & (KDTree(profile[body]).query(profile)[0] > _near(instance)) & (free.mean(0) > _RING_FREE)
    return body, bool(protruding.mean() < _PROTRUDING)


def _revolved(instance: Instance, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The points, normals and colours that a (P,) mask chooses, each at eight evenly spaced headings about z."""
    angles = (np.random.default_rng(0).random(chosen.sum()) + np.arange(8)[:, None]).ravel() * np.pi / 4
    turns = rotation_from(np.outer(angles, _UP))
    points, normals, colors = (np.tile(a[chosen], (8, 1)) for a in (instance.points, instance.normals, instance.colors))
    return (turns @ points[..., None])[..., 0], (turns @ normals[..., None])[..., 0], colors


def completed(instance: Instance, stood: bool) -> tuple[Instance, np.ndarray]:
    """An instance with its unseen sides guessed, in a frame of its own; and the (4, 4) pose from the given one to that.

    The given frame has z up, exactly so if the object `stood` on the table. The new frame's z is the axis of a round
    body, even if that lies on its side. The result has no free space, and its points are in no order.
    """
    if principal_axes(instance.points)[0][2] < _near(instance) / 2:  # a sheet, which has only its back to add
        both = np.tile(np.arange(len(instance.points)), 2)
        normals = np.vstack([instance.normals, -instance.normals])
        points = instance.points[both] + _SHEET / 2 * (normals - instance.normals[both])
        return Instance(points, normals, instance.colors[both], tracked=instance.tracked), np.eye(4)
    poses = [
        _about_its_axis(instance, _UP, not stood),
        _about_its_axis(instance, principal_axes(instance.points)[1][0], False),
    ]
    bodies = [_round_body(instance.moved(pose)) for pose in poses]
    for pose, (body, is_round) in zip(poses, bodies):
        if is_round:
            return Instance(*_revolved(instance.moved(pose), body), tracked=transform(pose, instance.tracked)), pose
    if (body := bodies[0][0]).any():  # a handle and a spout lie in a plane through the axis
        pose, upright = poses[0], instance.moved(poses[0])
        whole = _with(_mirror_completed(upright, ~body, _near(instance)), *_revolved(upright, body))
    else:
        pose = pose_from(None, -(instance.points.min(0) + instance.points.max(0)) / 2)
        whole = _mirror_completed(instance.moved(pose), ~body, _OFF_CENTRE * instance.size)
    return replace(whole, free_space=FreeSpace.unknown()), pose


def whole_instance(instance: Instance) -> Instance:
    """One that an older model has only the seen sides of, completed in its own frame. Any other stays as it is."""
    if not instance.free_space.empty.any():
        return instance
    whole, pose = completed(instance, stood=False)
    indices = farthest_points(whole.points, DENSE_POINTS)
    return Instance(whole.points[indices], whole.normals[indices], whole.colors[indices], tracked=whole.tracked).moved(
        invert(pose)
    )
