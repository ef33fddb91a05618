"""Time parameterisation of a path under limits on speed and acceleration.

The acceleration is kept low, so that a contact stands out from the arm's own inertia.
"""

import numpy as np
from scipy.interpolate import CubicHermiteSpline, CubicSpline
from scipy.ndimage import gaussian_filter1d

from kvil_ros.control.records import SAMPLES
from kvil_ros.geometry.fit import lengths
from kvil_ros.geometry.rigid import pose_from_quaternion, quaternion_of, transform, turns_between

_ACCELERATION = 0.3  # m/s^2, along the path and across it
_LEVER = 0.25  # metres at which a turn's acceleration is taken
_STILL = 0.0005  # metres, below which a path goes nowhere


def rounded(samples: np.ndarray, sigma: float) -> np.ndarray:
    """(T, C) samples, smoothed by a Gaussian of `sigma` samples, with both ends left in place."""
    pad = round(4 * sigma)
    padded = np.pad(samples, [(pad, pad), (0, 0)], "reflect", reflect_type="odd")
    return gaussian_filter1d(padded, sigma, axis=0)[pad:-pad]


def _numbers(poses: np.ndarray) -> np.ndarray:
    """(T, 7): positions, and quaternions that do not change their sign."""
    turns = quaternion_of(poses)
    signs = np.cumprod(np.r_[1, np.sign((turns[1:] * turns[:-1]).sum(1))])
    return np.c_[poses[:, :3, 3], signs[:, None] * turns]


def timed(poses: np.ndarray, point: np.ndarray, speed: float, spin: float) -> tuple[np.ndarray, float]:
    """The fastest motion along a path from rest to rest.

    Each sample j has a speed limit c_j: from `speed`, from `spin`, and from the path's curvature k_j as sqrt(a / k_j).
    With the acceleration a, the speed at the arc length s_i is then v_i = min over j of sqrt(c_j^2 + 2 a |s_i - s_j|).

    Args:
        poses: (T, 4, 4) of the tool, evenly spaced, in any frame.
        point: (3,) metres in the tool's frame. Neither it nor the tool's origin goes faster than `speed`.
        speed: m/s.
        spin: The most rad/s at which the tool turns.

    Returns:
        (SAMPLES, 4, 4) poses at even steps of time, and the seconds that the motion takes.
    """
    numbers = rounded(_numbers(poses), 1.0)
    poses = pose_from_quaternion(numbers[:, :3], numbers[:, 3:])
    shifts, turns = np.diff([poses[:, :3, 3], transform(poses, point)], axis=1), turns_between(poses)
    steps = np.stack([*shifts, _LEVER * turns])
    sizes = lengths(steps).max(0) + 1e-9
    along = np.r_[0, np.cumsum(sizes)]
    if along[-1] < _STILL:
        return poses[[-1] * SAMPLES], 0.0

    bends = lengths(np.diff(steps / sizes[:, None], axis=1)).max(0) / ((sizes[1:] + sizes[:-1]) / 2)
    fastest = sizes / np.maximum(lengths(shifts).max(0) / speed, lengths(turns) / spin).clip(1e-9)
    squares = np.r_[0, np.minimum(np.minimum(fastest[1:], fastest[:-1]) ** 2, _ACCELERATION / (bends + 1e-9)), 0]
    speeds = np.sqrt((squares + 2 * _ACCELERATION * np.abs(along[:, None] - along)).min(1))
    time = np.r_[0, np.cumsum(2 * sizes / (speeds[1:] + speeds[:-1]))]
    reached = CubicHermiteSpline(time, along, speeds)(np.linspace(0, time[-1], SAMPLES))
    numbers = CubicSpline(along, numbers)(reached)
    return pose_from_quaternion(numbers[:, :3], numbers[:, 3:]), float(time[-1])
