"""Rigid transforms as (..., 4, 4) matrices, in metres. Quaternions are xyzw."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.transform import Rotation


def pose_from(rotation: ArrayLike | None = None, position: ArrayLike = (0.0, 0.0, 0.0)) -> np.ndarray:
    """Poses from (..., 3, 3) rotations and (..., 3) positions."""
    rotation = np.eye(3) if rotation is None else np.asarray(rotation)
    shape, other = rotation.shape[:-2], np.shape(position)[:-1]
    pose = np.zeros((*(shape if shape == other else np.broadcast_shapes(shape, other)), 4, 4))  # which is slow
    pose[..., :3, :3], pose[..., :3, 3], pose[..., 3, 3] = rotation, position, 1.0
    return pose


def pose_from_quaternion(position: ArrayLike, quaternion: ArrayLike) -> np.ndarray:
    """Poses from (..., 3) positions and (..., 4) xyzw quaternions."""
    return pose_from(Rotation.from_quat(quaternion).as_matrix(), position)


def quaternion_of(pose: np.ndarray) -> np.ndarray:
    """The (..., 4) xyzw quaternions of poses or rotations."""
    return Rotation.from_matrix(pose[..., :3, :3]).as_quat()


def rotation_from(rotation_vector: ArrayLike) -> np.ndarray:
    """(..., 3, 3) rotations from (..., 3) axes whose lengths are the angles in radians."""
    return Rotation.from_rotvec(np.array(rotation_vector, float)).as_matrix()


def rotation_vector_of(rotation: np.ndarray) -> np.ndarray:
    """The inverse of `rotation_from`, for poses too. Angles are at most pi."""
    return Rotation.from_matrix(rotation[..., :3, :3]).as_rotvec()


def rotation_between(start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """The smallest rotation that turns the direction `start` into the direction `end`."""
    return Rotation.align_vectors([unit(end)], [unit(start)])[0].as_matrix()


def nearest_rotation(matrix: np.ndarray) -> np.ndarray:
    """The rotations closest to (..., 3, 3) matrices. Given a sum of rotations, this is their mean."""
    left, _, right = np.linalg.svd(matrix)
    left[..., 2] *= np.sign(np.linalg.det(left @ right))[..., None]
    return left @ right


def mean_pose(poses: np.ndarray) -> np.ndarray:
    """The (4, 4) mean of (N, 4, 4) poses that lie near each other."""
    return pose_from(nearest_rotation(poses[:, :3, :3].sum(0)), poses[:, :3, 3].mean(0))


def invert(pose: np.ndarray) -> np.ndarray:
    """The inverses of (..., 4, 4) poses."""
    back = pose[..., :3, :3].swapaxes(-1, -2)
    return pose_from(back, -(back @ pose[..., :3, 3:])[..., 0])


def transform(pose: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Apply (..., 4, 4) poses to (..., P, 3) points, or to one (3,) point."""
    if points.ndim == 1:
        return pose[..., :3, :3] @ points + pose[..., :3, 3]
    return points @ pose[..., :3, :3].swapaxes(-1, -2) + pose[..., None, :3, 3]


def turns_between(poses: np.ndarray) -> np.ndarray:
    """The (T - 1, 3) rotation vectors from each of (T, 4, 4) poses, or (T, 3, 3) rotations, to the next."""
    rotations = poses[:, :3, :3]
    return rotation_vector_of(rotations[1:] @ rotations[:-1].swapaxes(1, 2)) if len(poses) > 1 else np.zeros((0, 3))


def interpolate(times: np.ndarray, poses: np.ndarray, at: np.ndarray, turns: np.ndarray | None = None) -> np.ndarray:
    """(T, 4, 4) poses at other times; the first and the last are held beyond the ends.

    Whoever asks often can keep their `turns_between`.
    """
    index = np.interp(at, times, np.arange(len(times)))
    before = np.floor(index).astype(int)
    after, share = np.minimum(before + 1, len(times) - 1), (index - before)[:, None]
    start, end = poses[before], poses[after]
    if not share.any():
        return start
    turn = (turns_between(poses) if turns is None else turns)[np.minimum(before, len(times) - 2)]
    position = (1 - share) * start[:, :3, 3] + share * end[:, :3, 3]
    return pose_from(rotation_from(share * turn) @ start[:, :3, :3], position)


def unit(vectors: np.ndarray) -> np.ndarray:
    """Vectors scaled to length 1 along the last axis; zero stays zero."""
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-12)


def look_at(eye: np.ndarray, target: np.ndarray) -> np.ndarray:
    """The pose of an optical frame (x right, y down, z forward) that is level in a z-up world."""
    forward = unit(target - eye)
    right = unit(np.cross(forward, [0.0, 0.0, 1.0]))
    return pose_from(np.stack([right, np.cross(forward, right), forward], 1), eye)
