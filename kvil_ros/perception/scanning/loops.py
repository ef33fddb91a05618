"""Loop closure by ICP and a pose graph, which removes odometry's drift where a sweep comes back to a side."""

from collections.abc import Sequence

import numpy as np
import open3d as o3d

from kvil_ros.geometry.rigid import invert

_VOXEL = 0.006  # metres
_REACHES = (
    0.05,
    0.025,
    0.012,
    0.006,
)  # metres within which points pair up, round by round; the first exceeds the drift
_SAME_SIDE = 1.1  # radians between two cameras' axes, up to which they see much of the same
_PARTNERS = (0.15, 0.4)  # shares of the sweep by which an earlier keyframe must lie back; the nearest of each is taken
_MIN_OVERLAP = 0.25
_MAX_DRIFT = 0.12  # metres; a match that moves a camera farther is wrong
_NEIGHBOURS = 20  # that give a normal
_STEPS = 12  # a round
_registration = o3d.pipelines.registration


def _surface(points: np.ndarray) -> o3d.geometry.PointCloud:
    cloud = o3d.geometry.PointCloud(o3d.utility.Vector3dVector(points.astype(float))).voxel_down_sample(_VOXEL)
    cloud.estimate_normals(o3d.geometry.KDTreeSearchParamHybrid(3 * _VOXEL, _NEIGHBOURS))
    return cloud


def _pairs(poses: Sequence[np.ndarray]) -> set[tuple[int, int]]:
    """Later and earlier keyframes that look from about the same side."""
    axes, pairs = np.array([pose[:3, 2] for pose in poses]), set()
    for later in range(0, len(poses), 2):
        for share in _PARTNERS:
            cosines = axes[: max(later - round(share * len(poses)) - 1, 0)] @ axes[later]
            if cosines.max(initial=-1) > np.cos(_SAME_SIDE):
                pairs.add((later, int(cosines.argmax())))
    return pairs


def _registered(
    source: o3d.geometry.PointCloud, target: o3d.geometry.PointCloud, guess: np.ndarray
) -> np.ndarray | None:
    """Point-to-plane ICP: the `source`'s (4, 4) pose in the `target`'s frame, if they fit near the `guess`."""
    pose, sparse = guess, source.uniform_down_sample(3)
    for reach in _REACHES:
        method = _registration.TransformationEstimationPointToPlane(_registration.TukeyLoss(reach))
        match = _registration.registration_icp(
            sparse, target, reach, pose, method, _registration.ICPConvergenceCriteria(max_iteration=_STEPS)
        )
        pose = match.transformation
    return pose if match.fitness > _MIN_OVERLAP and np.linalg.norm((pose - guess)[:3, 3]) < _MAX_DRIFT else None


def with_loops_closed(clouds: Sequence[np.ndarray], poses: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Better (4, 4) poses of consecutive keyframes, from the (P, 3) points that each saw. The first stays."""
    surfaces, graph = [_surface(cloud) for cloud in clouds], _registration.PoseGraph()

    def link(source: int, target: int, pose: np.ndarray, uncertain: bool) -> None:
        information = _registration.get_information_matrix_from_point_clouds(
            surfaces[source], surfaces[target], _VOXEL, pose
        )
        graph.edges.append(_registration.PoseGraphEdge(source, target, pose, information, uncertain))

    for index, pose in enumerate(poses):
        graph.nodes.append(_registration.PoseGraphNode(pose))
        if index:
            link(index, index - 1, invert(poses[index - 1]) @ pose, uncertain=False)
    for later, earlier in sorted(_pairs(poses)):
        match = _registered(surfaces[later], surfaces[earlier], invert(poses[earlier]) @ poses[later])
        if match is not None:
            link(later, earlier, match, uncertain=True)
    if len(graph.edges) >= len(poses):
        options = _registration.GlobalOptimizationOption(max_correspondence_distance=_REACHES[0], reference_node=0)
        method, criteria = (
            _registration.GlobalOptimizationLevenbergMarquardt(),
            _registration.GlobalOptimizationConvergenceCriteria(),
        )
        _registration.global_optimization(graph, method, criteria, options)
    return [np.array(node.pose) for node in graph.nodes]
