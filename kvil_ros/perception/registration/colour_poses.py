"""Initial poses of a known instance at any orientation, by hypothesise-and-test on single oriented points.

A pixel on the instance, the point that it shows and a spin about their common normal fix a pose. Pixels are drawn by
their colour, and all points and spins are tried for each.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from kvil_ros.common.compiling import compiled
from kvil_ros.geometry.fit import lengths
from kvil_ros.geometry.rigid import pose_from, rotation_from, transform, unit
from kvil_ros.perception.models.instance import Instance
from kvil_ros.perception.picture import SAME_COLOR, Picture, Pixels, depth_tolerance, pixels_of
from kvil_ros.perception.planes import MAX_RANGE, Plane
from kvil_ros.perception.registration.residuals import placed, squared_gap

_SAMPLES = 8000  # pixels that seeds are drawn from
_SEEDS, _ANCHORS, _SPINS = 32, 80, 14  # their product is the number of poses tried
_JURY = 60  # points that judge each of them
_ROUGH = 14  # poses that are proposed
_PIERCED_COST = 0.7  # of a point that is seen through, where a confirmed one gives up to 1
_MISCOLORED_SCORE = -0.3
_HOPELESS = -5
_PATCH = 0.12  # of the instance's size: the radius over which normals are taken, and the error of a tried pose
_OFF_PLANE = 1.5  # depth tolerances
_UNLIKE = 60  # the squared distance between colour features at which the likeness is as good as none
_COMMON_COLORS = 100  # samples that stand for the picture's
_RAREST = 0.02  # that a colour feature counts as being in the picture
_ROD = 0.15  # of a patch's radius
_ALIKE = 1.3  # times `SAME_COLOR`
_PATCH_POINTS = 800  # of an instance, from which its normals are taken
_SHORTLIST = 40  # times as many poses as are wanted, since most are alike


@dataclass(frozen=True, eq=False)
class Clutter:
    """What may be an object in a picture: (N, 3) `points` off its large planes, and their (N, 3) `color_features`."""

    points: np.ndarray
    color_features: np.ndarray

    @staticmethod
    def off(picture: Picture, planes: Sequence[Plane]) -> "Clutter":
        """A random sample of the pixels of a picture that lie on none of the `planes`."""
        step = max(round(np.sqrt(picture.depth.size / _SAMPLES / 4)), 1)
        points = picture.camera.cloud(picture.depth, step=step).astype(float)
        color_features = picture.color_features[::step, ::step][picture.depth[::step, ::step] > 0]
        loose = points[:, 2] < MAX_RANGE
        for plane in planes:
            loose &= np.abs(plane.heights(points)) > _OFF_PLANE * depth_tolerance(points[:, 2])
        indices = np.random.default_rng(0).permutation(np.flatnonzero(loose))[:_SAMPLES]
        return Clutter(points[indices], color_features[indices])


def _likeness(color_features: np.ndarray, others: np.ndarray) -> np.ndarray:
    """(N, M), from 0 to 1, of (N, 3) and (M, 3) colour features."""
    squares = (color_features**2).sum(1)[:, None] + (others**2).sum(1) - 2 * color_features @ others.T
    return np.exp(-0.5 * squares.clip(0, _UNLIKE))


def _seeds(instance: Instance, clutter: Clutter, rng: np.random.Generator) -> np.ndarray:
    """Indices into the clutter, drawn by how much more common their colour is on the instance than in the picture."""
    own = _likeness(clutter.color_features, instance.color_features[:_ANCHORS]).mean(1)
    common = _likeness(clutter.color_features, clutter.color_features[:_COMMON_COLORS]).mean(1)
    odds = own / (common + _RAREST) + 1e-9
    return np.argsort(rng.exponential(size=len(odds)) / odds)[:_SEEDS]


def _patch_frames(centres: np.ndarray, cloud: np.ndarray, outwards: np.ndarray, radius: float) -> np.ndarray:
    """(N, 4, 4) frames at (N, 3) `centres`, with z along the surface's normal.

    The normal is that of the points of a (P, 3) `cloud` within `radius` metres, on the side of the (N, 3) directions
    `outwards`.
    """
    near = (lengths(cloud - centres[:, None]) < radius).astype(float)
    near /= near.sum(1, keepdims=True)
    means = near @ cloud
    scatter = (near @ (cloud[:, :, None] * cloud[:, None]).reshape(-1, 9)).reshape(-1, 3, 3)
    scatter -= means[:, :, None] * means[:, None]
    # A thin rod has no normal of its own, and then takes `outwards`.
    scatter -= (_ROD * radius) ** 2 * outwards[:, :, None] * outwards[:, None]
    normals, across, _ = np.moveaxis(np.linalg.eigh(scatter)[1], -1, 0)
    normals = normals * np.where((normals * outwards).sum(1) < 0, -1, 1)[:, None]
    return pose_from(np.stack([across, np.cross(normals, across), normals], -1), centres)


def _alike_pairs(instance: Instance, color_features: np.ndarray) -> tuple[np.ndarray, ...]:
    """The pairs of (N, 3) colour features and of the instance's anchors that they could show, as index arrays."""
    return np.nonzero(lengths(color_features[:, None] - instance.color_features[:_ANCHORS]) < _ALIKE * SAME_COLOR)


def _any_poses(instance: Instance, clutter: Clutter, rng: np.random.Generator) -> np.ndarray:
    """(N, 4, 4) hypotheses: each lays an anchor onto a seed of its colour, with their normals aligned, at some spin."""
    seeds, radius = _seeds(instance, clutter, rng), _PATCH * instance.size
    at_seeds = _patch_frames(clutter.points[seeds], clutter.points, -unit(clutter.points[seeds]), radius)
    at_anchors = _patch_frames(
        instance.points[:_ANCHORS], instance.points[:_PATCH_POINTS], instance.normals[:_ANCHORS], radius
    )
    angles = (np.arange(_SPINS) + rng.random()) * 2 * np.pi / _SPINS
    spins = pose_from(rotation_from(np.outer(angles, (0, 0, 1))))
    seed, anchor = _alike_pairs(instance, clutter.color_features[seeds])
    return ((at_seeds[:, None] @ spins)[seed] @ np.linalg.inv(at_anchors)[anchor, None]).reshape(-1, 4, 4)


@compiled
def _rough_scores(
    poses: np.ndarray,
    points: np.ndarray,
    normals: np.ndarray,
    color_features: np.ndarray,
    pixels: Pixels,
    tolerance: float,
) -> np.ndarray:
    """Score (N, 4, 4) poses by projection: the points that their pixel confirms, less those that it refutes.

    Args:
        points, normals, color_features: (P, 3), a few of the instance's in its own frame.
        pixels: The picture's depth, colour features and intrinsics.
        tolerance: Metres by which depth may miss a point.
    """
    depth, image, (fx, fy, cx, cy) = pixels
    scores = np.zeros(len(poses))
    for index in range(len(poses)):
        places, _, cosines = placed(poses[index], points, normals)
        for n in range(len(points)):
            x, y, z = places[n, 0], places[n, 1], places[n, 2]
            v, u = fy * y / z + cy + 0.5, fx * x / z + cx + 0.5
            if not (z > 0 and 0 <= v < depth.shape[0] and 0 <= u < depth.shape[1]) or depth[int(v), int(u)] == 0:
                continue
            behind = (depth[int(v), int(u)] - z) / tolerance
            if behind > 1:
                scores[index] -= _PIERCED_COST
            elif behind > -1 and cosines[n] > 0:
                alike = squared_gap(image[int(v)], int(u), color_features, n) < SAME_COLOR**2
                scores[index] += 1 - behind**2 if alike else _MISCOLORED_SCORE
            if scores[index] < _HOPELESS:  # most poses are hopeless, and show it early
                break
    return scores


def _most_promising(instance: Instance, picture: Picture, poses: np.ndarray, count: int) -> list[np.ndarray]:
    """Up to `count` of (N, 4, 4) poses that the `picture` bears out best, no two of which are alike."""
    jury = instance.points[:_JURY], instance.normals[:_JURY], instance.color_features[:_JURY]
    scores = _rough_scores(poses, *jury, pixels_of(picture), _PATCH * instance.size)
    ranked = np.argsort(-scores)[: _SHORTLIST * count]
    poses = poses[ranked[scores[ranked] > 0]]
    corners, chosen = transform(poses, instance.points[:6]), list[np.ndarray]()
    while len(poses) and len(chosen) < count:
        chosen.append(poses[0])
        distinct = lengths(corners - corners[0]).mean(1) > 2 * _PATCH * instance.size
        poses, corners = poses[distinct], corners[distinct]
    return chosen


def likely_poses(instance: Instance, picture: Picture, clutter: Clutter, rng: np.random.Generator) -> list[np.ndarray]:
    """Some rough (4, 4) poses of an `instance` in the camera's frame, among the `clutter`, the likeliest first."""
    if not len(clutter.points):
        return []
    return _most_promising(instance, picture, _any_poses(instance, clutter, rng), _ROUGH)
