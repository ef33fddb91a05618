"""Loop closure by ICP and a pose graph, which removes odometry's drift where a sweep comes back to a side.

The graph is the robust one of Choi, Zhou and Koltun, "Robust Reconstruction of Indoor Scenes", CVPR 2015.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from kvil_ros.geometry.clouds import patch_normals, voxel_means
from kvil_ros.geometry.fit import lengths
from kvil_ros.geometry.rigid import invert, pose_from, rotation_from, transform

_VOXEL = 0.006  # metres
# Metres within which points pair up, round by round. The first exceeds the drift.
_REACHES = (0.05, 0.025, 0.012, 0.006)
_SAME_SIDE = 1.1  # radians between two cameras' axes, up to which they see much of the same
_PARTNERS = (0.15, 0.4)  # shares of the sweep by which an earlier keyframe must lie back; the nearest of each is taken
_MIN_OVERLAP = 0.25
_MAX_DRIFT = 0.12  # metres; a match that moves a camera farther is wrong
_NEIGHBOURS = 20  # that give a normal
_SAMPLES = 3000  # of a keyframe's points, which are matched
_STEPS = 8  # of Gauss-Newton, in a round of ICP and on the graph
_COLOR = 0.2  # how surely odometry measures a slide along a surface, by its colours; across it, by depth, is 1
_DAMPING = 1e-3  # leaves a motion that nothing opposes, such as a slide along a bare table, at zero


class _Surface:
    """A keyframe's points, thinned, with a random sample of them. In metres, in its camera's frame."""

    def __init__(self, cloud: np.ndarray) -> None:
        self.points = voxel_means(cloud, _VOXEL) if len(cloud) else cloud
        self.tree = KDTree(self.points)
        self.samples = np.random.default_rng(0).permutation(self.points)[:_SAMPLES]

    def normals(self, points: np.ndarray) -> np.ndarray:
        """Unit vectors at (N, 3) points: the direction in which the neighbours of each spread least."""
        return patch_normals(self.points[self.tree.query(points, _NEIGHBOURS)[1]])


@dataclass(frozen=True, eq=False)
class _Edge:
    """A measurement of one keyframe's pose in another's.

    Attributes:
        source, target: The keyframes' indices.
        pose: (4, 4), of the source in the target.
        points: (N, 3) metres in the source's frame, which both keyframes saw.
        directions: (N, 3) in that frame, along which each point's place was measured. The longer, the surer.
    """

    source: int
    target: int
    pose: np.ndarray
    points: np.ndarray
    directions: np.ndarray

    @property
    def closes_a_loop(self) -> bool:
        return self.source > self.target + 1


def _pairs(poses: Sequence[np.ndarray]) -> set[tuple[int, int]]:
    """Later and earlier keyframes that look from about the same side."""
    axes, pairs = np.array([pose[:3, 2] for pose in poses]), set()
    for later in range(0, len(poses), 2):
        for share in _PARTNERS:
            cosines = axes[: max(later - round(share * len(poses)) - 1, 0)] @ axes[later]
            if cosines.max(initial=-1) > np.cos(_SAME_SIDE):
                pairs.add((later, int(cosines.argmax())))
    return pairs


def _motion(twist: np.ndarray) -> np.ndarray:
    """The (4, 4) pose of a small (6,) shift and turn."""
    return pose_from(rotation_from(twist[3:]), twist[:3])


def _shared(source: _Surface, target: _Surface, pose: np.ndarray) -> np.ndarray:
    """The (N, 3) samples of the `source` that lie on the `target`, given the first's (4, 4) `pose` in the second."""
    gaps = target.tree.query(transform(pose, source.samples), distance_upper_bound=_VOXEL)[0]
    return source.samples[np.isfinite(gaps)]


def _registered(source: _Surface, target: _Surface, guess: np.ndarray) -> np.ndarray | None:
    """Point-to-plane ICP: the `source`'s (4, 4) pose in the `target`'s frame, if they fit better near the `guess`."""
    if min(len(source.points), len(target.points)) < _NEIGHBOURS:
        return None
    pose, target_normals = guess, target.normals(target.points)
    for reach in np.repeat(_REACHES, _STEPS):
        points = transform(pose, source.samples)
        gaps, nearest = target.tree.query(points, distance_upper_bound=reach)
        points, nearest = points[np.isfinite(gaps)], nearest[np.isfinite(gaps)]
        normals = target_normals[nearest]
        residuals = ((target.points[nearest] - points) * normals).sum(1)
        jacobian = np.c_[normals, np.cross(points, normals)]
        weighted = jacobian.T * (1 - (residuals / reach) ** 2) ** 2  # Tukey's biweight
        pose = _motion(np.linalg.solve(weighted @ jacobian + _DAMPING * np.eye(6), weighted @ residuals)) @ pose
    before, after = (len(_shared(source, target, one)) / len(source.samples) for one in (guess, pose))
    return pose if after >= max(before, _MIN_OVERLAP) and lengths((pose - guess)[:3, 3]) < _MAX_DRIFT else None


def _optimised(poses: Sequence[np.ndarray], edges: Sequence[_Edge]) -> list[np.ndarray]:
    """Gauss-Newton on the pose graph, from the keyframes' (4, 4) `poses` in the world. The first stays.

    An edge costs the sum of (d . (T_target Z p - T_source p))^2 over its points p and directions d, where Z is its
    measured pose. A loop may be a wrong match, so its Geman-McClure weight falls off where the others disagree.
    """
    count = len(poses)
    for _ in range(_STEPS):
        matrix, vector = np.zeros((count, 6, count, 6)), np.zeros((count, 6))
        for edge in edges:
            points = transform(poses[edge.source], edge.points)
            offsets = transform(poses[edge.target] @ edge.pose, edge.points) - points
            weight = (1 + 3 * np.mean(offsets**2) / _REACHES[0] ** 2) ** -2 if edge.closes_a_loop else 1.0
            directions = edge.directions @ poses[edge.source][:3, :3].T
            jacobian, residuals = np.c_[directions, np.cross(points, directions)], (offsets * directions).sum(1)
            information = weight * jacobian.T @ jacobian + _DAMPING * np.eye(6)
            for one, other, sign in ((edge.source, edge.target, 1), (edge.target, edge.source, -1)):
                matrix[one, :, one] += information
                matrix[one, :, other] -= information
                vector[one] += sign * weight * jacobian.T @ residuals
        twists = np.linalg.solve(matrix.reshape(6 * count, -1)[6:, 6:], vector.ravel()[6:]).reshape(-1, 6)
        poses = [poses[0], *(_motion(twist) @ pose for twist, pose in zip(twists, poses[1:]))]
    return list(poses)


def with_loops_closed(clouds: Sequence[np.ndarray], poses: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Better (4, 4) poses of consecutive keyframes, from the (P, 3) points that each saw. The first stays."""
    surfaces = [_Surface(cloud) for cloud in clouds]
    edges = []
    for index in range(1, len(poses)):
        step = invert(poses[index - 1]) @ poses[index]
        points = _shared(surfaces[index], surfaces[index - 1], step)
        by_color = _COLOR * np.eye(3).repeat(len(points), 0)
        directions = np.vstack([surfaces[index].normals(points), by_color])
        edges.append(_Edge(index, index - 1, step, np.tile(points, (4, 1)), directions))
    for later, earlier in sorted(_pairs(poses)):
        match = _registered(surfaces[later], surfaces[earlier], invert(poses[earlier]) @ poses[later])
        if match is not None:
            # Without colour, ICP measures only along the normals: it may have slid along the table.
            points = _shared(surfaces[later], surfaces[earlier], match)
            edges.append(_Edge(later, earlier, match, points, surfaces[later].normals(points)))
    return _optimised(poses, edges) if any(edge.closes_a_loop for edge in edges) else list(poses)
