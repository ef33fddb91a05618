"""Antipodal grasp sampling for a parallel gripper, on an object's surface points.

Seeds are spread over the surface. At each, the fingers close across the narrowest direction of the patch, from many
directions of approach. A grasp is kept if both pads touch along a line, opposite each other, with the gripper clear.

In the gripper's axes, the fingers close along x and point along z. `wish` is the (3,) place where the person held it.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from kvil_ros.common.compiling import compiled
from kvil_ros.common.errors import KvilError
from kvil_ros.geometry.clouds import voxel_means
from kvil_ros.geometry.fit import farthest_points, lengths, principal_axes
from kvil_ros.geometry.rigid import invert, pose_from, rotation_between, transform, unit
from kvil_ros.planning.collision.jaws import Jaws

_VOXEL = 0.003  # metres
_PATCH = 0.02  # metres of radius that give a place's axes
_PART = 0.035  # and that give them again. Only so much of a bent handle shows the plane in which it lies
_PLACES = 500  # that are looked at
_NEAR_SEEDS, _FAR_SEEDS, _FURTHER_SEEDS = 10, 30, 20  # of those, that are tried
_FLAT, _FLAT_AROUND = 0.006, 0.025  # metres of depth, within this radius
_CLOSINGS, _APPROACHES = 8, 16  # directions in a half turn, and about each of those in a whole one
_SQUARE = 0.003  # metres by which a patch may be wider across the fingers than at its narrowest
_DEPTH = 0.85  # of the fingers' length, that they reach past the object's near side
_PINCH = 0.44  # and at most past the middle of the contact: jointed fingers would curl round anything deeper
_PLAYS = (0.02, 0.014, 0.009)  # metres beside the object for each open finger, of which the first that fits is taken
_SKIN = 0.003  # metres within which a finger touches
_WEDGED = 0.005  # metres; what touches only so near to the pads' edge is a wedge, and is squeezed out
_LEAST_SUPPORT = 0.012  # metres along which each finger must touch
_ROUNDING = 0.008  # metres by which `_SKIN` lengthens a contact at a rounded end: sqrt(2 r skin), for a radius of 1 cm
_POINT_CONTACT = 0.006  # metres across which a soft pad touches even a ball
_MAX_UNSTEADINESS = 0.012  # metres between the middles of the two contacts, plus
_SWIVELLING, _SWIVEL = 4.0, 0.15  # so many times those by which a turn of these radians narrows it
_ALIKE = 0.025, 0.96  # metres and a cosine, within which two grasps are one
_WHOLE_PART = 0.05  # metres round the fingers, which take in all of a kettle's handle
_PLANAR, _SKEW = 2.0, np.radians(8)  # times as wide as thick; and between a flat part's normal and the fingers' axis
_ACROSS = np.array([1.0, 0.0, 0.0])
_COST_OF_PLAY, _COST_OF_UNSTEADINESS = 2.0, 5.0  # metres from the wish that a metre of each is worth
# As in `Grasp`. Between the simulated Robotiq's pads, a kettle creeps by 10 degrees at 0.2, and swings down at 0.45.
MOST_TWIST = 0.35


class TooHeavyError(KvilError):
    """No grasp can hold the load."""


@dataclass(frozen=True, eq=False)
class Grasp:
    """The (4, 4) `pose` of the gripper's own frame, the object's `width` there, and the `opening` to come with.

    Attributes:
        support: Metres along which both fingers are sure to touch.
        cost: Metres from the place that was wished for, plus what its faults are worth.
        twist: The task's largest moment about the line between the fingers, over their force times their support.
    """

    pose: np.ndarray
    width: float
    opening: float
    support: float
    cost: float
    twist: float = 0.0


@compiled
def _contact(points: np.ndarray, pad: float) -> np.ndarray:
    """Where (P, 3) points in the gripper's axes touch a pad at x = `pad`: (2, 2), the least and greatest y and z."""
    box = np.array([[np.inf, np.inf], [-np.inf, -np.inf]])
    for n in range(len(points)):
        if abs(points[n, 0] - pad) < _SKIN:
            for axis in range(2):
                box[0, axis] = min(box[0, axis], points[n, 1 + axis])
                box[1, axis] = max(box[1, axis], points[n, 1 + axis])
    return box


@compiled
def _sure_length(contact: np.ndarray, pad: np.ndarray) -> float:
    """Metres of a contact that can be relied on. Both arguments are (2, 2) boxes in y and z, as from `_contact`.

    Where a part runs off the pad, the contact reaches the pad's edge, however noisy the surface is. Where it ends on
    the pad, at a tip or a corner, it is rounded off, and touches less than it seems to.
    """
    longest = _POINT_CONTACT
    for axis in range(2):
        begins = pad[0, axis] if contact[0, axis] < pad[0, axis] + _VOXEL else contact[0, axis] + _ROUNDING
        ends = pad[1, axis] if contact[1, axis] > pad[1, axis] - _VOXEL else contact[1, axis] - _ROUNDING
        longest = max(longest, ends - begins)
    return longest


@compiled
def _swivel(points: np.ndarray, low: float, high: float) -> float:
    """Metres by which the object gets narrower when it turns a little between the pads, as it then will.

    `points` are (P, 3) in the gripper's axes, and the pads are at x = `low` and x = `high`.
    """
    narrowest = high - low
    for y, z in ((_SWIVEL, 0.0), (-_SWIVEL, 0.0), (0.0, _SWIVEL), (0.0, -_SWIVEL)):
        least, most = np.inf, -np.inf
        for n in range(len(points)):
            if low <= points[n, 0] <= high:
                across = points[n, 0] + y * points[n, 1] + z * points[n, 2]
                least, most = min(least, across), max(most, across)
        narrowest = min(narrowest, (most - least) / np.hypot(1.0, _SWIVEL))
    return high - low - narrowest


@compiled
def _slice(points: np.ndarray, attitude: np.ndarray, thickness: float) -> np.ndarray:
    """Those of (P, 3) points that a finger `thickness` metres wide would sweep, in the gripper's axes.

    `attitude` is the gripper's (3, 3) rotation, and the slice goes through the origin.
    """
    inside, count = np.empty_like(points), 0
    for n in range(len(points)):
        x, y, z = points[n, 0], points[n, 1], points[n, 2]
        if abs(x * attitude[0, 1] + y * attitude[1, 1] + z * attitude[2, 1]) < thickness / 2:
            for axis in range(3):
                inside[count, axis] = x * attitude[0, axis] + y * attitude[1, axis] + z * attitude[2, axis]
            count += 1
    return inside[:count]


@compiled
def _close_on(points: np.ndarray, attitude: np.ndarray, finger: np.ndarray) -> tuple[float, float, float, float, float]:
    """Close the fingers on the part of an object that is at the origin.

    Args:
        points: (P, 3) metres, the object's surface about that place.
        attitude: (3, 3), the gripper's rotation.
        finger: (3,) metres, a finger's thickness, width and length.

    Returns:
        In metres and the gripper's axes: the x of the part's middle, the z of the fingertips, the part's width, the
        length along which both pads are sure to touch, and how far the contacts are from being antipodal. All are 0 if
        there is no grasp.
    """
    points = _slice(points, attitude, finger[1])
    ahead = points[np.abs(points[:, 0]) < finger[0] + _PLAYS[-1], 2]
    tips = ahead[ahead > -finger[2]].min() + _DEPTH * finger[2]
    points = points[(points[:, 2] < tips) & (points[:, 2] > tips - finger[2])]
    if tips < _SKIN:
        return 0.0, 0.0, 0.0, 0.0, 0.0
    across = np.sort(points[:, 0])
    first = last = np.abs(across).argmin()
    while first > 0 and across[first] - across[first - 1] < finger[0] + _PLAYS[-1]:
        first -= 1
    while last < len(across) - 1 and across[last + 1] - across[last] < finger[0] + _PLAYS[-1]:
        last += 1
    low, high = across[first], across[last]
    one, other = _contact(points, low), _contact(points, high)
    apart = (one[0] + one[1] - other[0] - other[1]) / 2
    unsteadiness = np.hypot(apart[0], apart[1]) + _SWIVELLING * _swivel(points, low, high)
    sideways, middle = (one[0] + one[1] + other[0] + other[1]) / 4
    is_wedged = min(tips - middle, finger[1] / 2 - abs(sideways)) < _WEDGED
    if is_wedged or min((one[1] - one[0]).max(), (other[1] - other[0]).max()) <= _LEAST_SUPPORT:
        return 0.0, 0.0, 0.0, 0.0, 0.0
    tips = min(tips, middle + _PINCH * finger[2])
    pad = np.array([[-finger[1] / 2, tips - finger[2]], [finger[1] / 2, tips]])
    return (low + high) / 2, tips, high - low, min(_sure_length(one, pad), _sure_length(other, pad)), unsteadiness


def _attitudes(patch: np.ndarray) -> np.ndarray:
    """(A, 3, 3) rotations of the gripper that close across a patch where it is narrowest, as fingers settle.

    The fingers close at right angles to the longest principal axis of the (P, 3) `patch`. For each such direction, the
    gripper approaches from all round it.
    """
    longest, second, third = principal_axes(patch)[1]
    angles = np.pi * np.arange(_CLOSINGS) / _CLOSINGS
    closings = np.outer(np.cos(angles), third) + np.outer(np.sin(angles), second)
    widths = np.ptp(patch @ closings.T, axis=0)
    closings, angles = closings[widths < widths.min() + _SQUARE], 2 * np.pi * np.arange(_APPROACHES) / _APPROACHES
    approaches = np.cos(angles)[:, None, None] * longest + np.sin(angles)[:, None, None] * np.cross(closings, longest)
    closings = np.broadcast_to(closings, approaches.shape)
    return np.stack([closings, np.cross(approaches, closings), approaches], -1).reshape(-1, 3, 3)


def _opening(jaws: Jaws, pose: np.ndarray, width: float, surface: np.ndarray) -> float:
    """The widest opening, in metres, with which the gripper is clear of an (M, 3) `surface`, or 0 if it never is.

    `pose` is the (4, 4) frame between the fingertips, and `width` the metres of the part between them.
    """
    for play in _PLAYS:
        opening = min(width + 2 * play, jaws.opening)
        room = opening >= width + 2 * _PLAYS[-1]
        if room and jaws.is_clear(pose, opening, surface, _PLAYS[-1] / 2):
            return opening
    return 0.0


def _is_flat(patch: np.ndarray) -> bool:
    """Whether (P, 3) points about a place are the middle of a wide side, round which no fingers reach."""
    return bool(lengths(patch.mean(0)) < _FLAT / 2 and np.ptp(patch @ principal_axes(patch)[1][2]) < _FLAT)


def _places(tree: KDTree, wish: np.ndarray, farthest: float) -> np.ndarray:
    """(S, 3) seeds for grasps, spread evenly over the surface in the `tree`, the nearest to the wish first.

    Flat places are left out, and so are those more than `farthest` metres farther from the wish than the nearest point.
    """
    distances = lengths(tree.data - wish)
    allowed = tree.data[distances < distances.min() + farthest]
    places = allowed[farthest_points(allowed, _PLACES)]
    patches = (
        tree.data[indices] - place for place, indices in zip(places, tree.query_ball_point(places, _FLAT_AROUND))
    )
    places = places[[not _is_flat(patch) for patch in patches]]
    return places[lengths(places - wish).argsort()]


def _grasps_at(place: np.ndarray, radius: float, tree: KDTree, jaws: Jaws, wish: np.ndarray) -> list[Grasp]:
    """The antipodal grasps at one place, one for each attitude of the fingers that suits the surface there.

    Args:
        place: (3,) metres, on the object's surface.
        radius: Metres round it, in which the surface suggests the attitudes.
        tree: Of the whole surface's points.
        wish: (3,), where the person held the object. A grasp costs more the farther it is from there.
    """
    around, found = tree.data[tree.query_ball_point(place, jaws.opening)] - place, []
    for attitude in _attitudes(around[lengths(around) < radius]):
        middle, tips, width, support, unsteadiness = _close_on(around, attitude, jaws.finger)
        if support and unsteadiness < _MAX_UNSTEADINESS and width < jaws.opening:
            pose = pose_from(attitude, place + attitude @ (middle, 0, tips + jaws.retraction(width)))
            if opening := _opening(jaws, pose, width, tree.data):
                away = lengths((pose @ jaws.middle)[:3, 3] - wish)
                faults = _COST_OF_PLAY * (_PLAYS[0] - (opening - width) / 2) + _COST_OF_UNSTEADINESS * unsteadiness
                found.append(Grasp(pose, width, opening, support, float(away + faults)))
    return found


def _grasps_near(seed: np.ndarray, tree: KDTree, jaws: Jaws, wish: np.ndarray) -> list[Grasp]:
    """The grasps at a (3,) `seed` on the surface, and those at the middle of the part there, as on a bar's axis."""
    middle = tree.data[tree.query_ball_point(seed, _PATCH)].mean(0)
    return _grasps_at(seed, _PATCH, tree, jaws, wish) + _grasps_at(middle, _PART, tree, jaws, wish)


def grasps_on(surface: np.ndarray, jaws: Jaws, wish: np.ndarray, farthest: float = np.inf) -> list[Grasp]:
    """Grasps that differ from each other, the cheapest first.

    Args:
        surface: (M, 3) metres, dense points of the whole object in the base frame.
        jaws: The gripper's sizes.
        wish: (3,) metres, where the person held it. A grasp's cost grows with its distance from there.
        farthest: Metres by which a seed may be farther from the wish than the nearest point of the surface is.
    """
    tree = KDTree(voxel_means(surface, _VOXEL))
    if not len(places := _places(tree, wish, farthest)):
        return []
    indices = {*range(min(_NEAR_SEEDS, len(places))), *farthest_points(places, _FAR_SEEDS)}
    found = {index: _grasps_near(places[index], tree, jaws, wish) for index in indices}
    if good := [index for index in found if found[index]]:
        untried = [index for index in KDTree(places[good]).query(places)[0].argsort() if index not in found]
        found |= {index: _grasps_near(places[index], tree, jaws, wish) for index in untried[:_FURTHER_SEEDS]}
    return _unlike(sorted((grasp for own in found.values() for grasp in own), key=lambda grasp: grasp.cost))


def _normal_of_part(points: np.ndarray) -> np.ndarray:
    """The (3,) direction across the part between the fingers, from (P, 3) points about their middle, in their axes.

    A wall is fitted by a quadric x(y, z), since it is curved. A bent handle lies in a plane. Anything else gets x.
    """
    x, y, z = points[lengths(points) < _PART].T
    terms = np.c_[np.ones(len(x)), y, z, y * y, y * z, z * z]
    quadric = np.linalg.lstsq(terms, x, rcond=None)[0]
    if np.std(x - terms @ quadric) < _SKIN:
        return unit(np.array([1, -quadric[1], -quadric[2]]))
    (_, width, thickness), (*_, normal) = principal_axes(points[lengths(points) < _WHOLE_PART])
    return np.sign(normal[0]) * normal if width > _PLANAR * thickness else _ACROSS


def squared(grasp: Grasp, surface: np.ndarray, jaws: Jaws) -> Grasp | None:
    """The grasp, turned to close along the normal of the part that it takes. None if it is far from that.

    Fingers that close askew turn the object, and press it into the table. `surface` has its (M, 3) points.
    """
    middle = grasp.pose @ jaws.middle
    normal = _normal_of_part(transform(invert(middle), surface))
    if normal @ _ACROSS < np.cos(_SKEW):
        return None
    return replace(grasp, pose=middle @ pose_from(rotation_between(_ACROSS, normal)) @ invert(jaws.middle))


def _unlike(grasps: list[Grasp]) -> list[Grasp]:
    """Non-maximum suppression: drop each grasp that is close and parallel to an earlier one."""
    poses, kept = np.reshape([grasp.pose for grasp in grasps], (-1, 4, 4)), list[Grasp]()
    places, closings, approaches = poses[:, :3, 3], unit(poses[:, :3, 0]), poses[:, :3, 2]
    left = np.ones(len(grasps), bool)
    while left.any():
        kept.append(grasps[best := left.argmax()])
        parallel = np.minimum(np.abs(closings @ closings[best]), approaches @ approaches[best]) > _ALIKE[1]
        left &= ~(parallel & (lengths(places - places[best]) < _ALIKE[0]))
    return kept
