"""Tracks of a made-up person who shows whole tasks, with the board and the tool of `synthetic`. The table is z = 0."""

import numpy as np
from scipy.ndimage import gaussian_filter1d

from kvil_ros import Tracks
from kvil_ros.geometry.fit import fit_pose
from kvil_ros.geometry.rigid import interpolate, pose_from, rotation_from, transform
from kvil_ros.skill.primitive import minimum_jerk
from support.synthetic import board, observed, tool

RATE = 30
OVER = np.array([0.03, 0.02, 0.05])
BOARD, TOOL = board()[::3], tool()[::3]


def pose(position, tilt=0.0, heading=0.0):
    return pose_from(rotation_from([0, 0, heading]) @ rotation_from([0, tilt, 0]), position)


def on_the_table(rng):
    return pose((rng.uniform(0.4, 0.55), rng.uniform(-0.2, 0.2), 0), 0, rng.uniform(-1.2, 0.2))


class Performance:
    """The tool's poses, built up move by move."""

    def __init__(self, start):
        self.poses = np.array([start] * 10)

    def add(self, poses):
        self.poses = np.concatenate([self.poses, poses])
        return self

    def to(self, end, seconds=2.0, arch=(0, 0, 0)):
        share = minimum_jerk(np.linspace(0, 1, round(RATE * seconds)))
        poses = interpolate(np.arange(2), np.array([self.poses[-1], end]), share)
        poses[:, :3, 3] += np.outer(np.sin(np.pi * share), arch)
        return self.add(poses)

    def carry(self, end, seconds=2.0):
        return self.to(end, seconds, (0, 0, 0.06))

    def wait(self, seconds):
        return self.add([self.poses[-1]] * round(RATE * seconds))

    def repeat(self, rng, lap, count, period=1.0, drift=(0, 0, 0)):
        """`lap` gives (T, 3) shifts for (T,) angles. Neither the pace nor the size is quite steady."""
        frames = round(RATE * count * period)
        pace, size = 1 + gaussian_filter1d(rng.normal(0, 0.7, (2, frames)), 15, axis=1)
        done = np.cumsum(pace) / pace.sum()
        size = 1 + (size - 1) * np.minimum(count * done, 1)
        shifts = lap(2 * np.pi * count * done) * size[:, None] + np.outer(done, drift)
        return self.add(pose_from(None, shifts - lap(np.zeros(1))) @ self.poses[-1])

    def pour(self, place, tilt, seconds=1.5):
        upright = pose(place)
        return self.carry(upright).to(pose(place, tilt), 1.5).wait(seconds).to(upright, 1.5)

    def points(self, rng, shape=TOOL):
        """With a tremor of about a millimetre and a third of a degree."""
        sway = gaussian_filter1d(rng.normal(0, 4, (len(self.poses), 6)), 5, axis=0)
        return transform(self.poses @ pose_from(rotation_from(0.005 * sway[:, 3:]), 0.001 * sway[:, :3]), shape)

    def tracks(self, rng, shape=TOOL, **others):
        moving = self.wait(0.4).points(rng, shape)
        still = {name: np.tile(points, (len(moving), 1, 1)) for name, points in ({"board": BOARD} | others).items()}
        return observed(rng, still | {"tool": moving})


def pours(seed, tilts=(1.0, 1.2, 1.4, 1.6), seconds=1.5):
    """Each is put back a little beside where it stood."""
    rng, shown = np.random.default_rng(seed), []
    for tilt in tilts:
        start = on_the_table(rng)
        back = pose_from(None, (*rng.normal(0, 0.02, 2), 0)) @ start
        shown.append(Performance(start).pour(OVER, tilt, seconds).carry(back).tracks(rng))
    return shown


def circle(angles):
    return 0.04 * np.c_[np.cos(angles), np.sin(angles), 0 * angles]


def scene(start, shape=TOOL, **others):
    return Tracks(
        np.zeros(1), {k: p[None] for k, p in ({"board": BOARD, "tool": transform(start, shape)} | others).items()}
    )


def poses_of(rollout, shape=TOOL):
    return fit_pose(shape, rollout.points["tool"].astype(float))


def tilts_of(poses):
    return np.arccos(poses[:, 2, 2].clip(-1, 1))
