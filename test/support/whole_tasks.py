"""The simulator's pouring demonstrations, carried on to whole tasks."""

from dataclasses import replace

import numpy as np

from kvil_ros.geometry.rigid import pose_from
from kvil_ros.sim.teacher import RATE, demonstrations


def _carried_on(more):
    shown = [replace(d, poses=np.concatenate([d.poses, more(d.poses)])) for d in demonstrations("pour", 4, 0)]
    return [replace(d, time=np.arange(len(d.poses)) / RATE).true_tracks() for d in shown]


def pours_and_returns():
    return _carried_on(lambda poses: poses[::-1])


def stirs():
    """The spout goes three times round a circle of 20 mm radius, in 1.2 s each."""
    angles = np.linspace(0, 6 * np.pi, round(3.6 * RATE) + 1)[1:]
    return _carried_on(
        lambda poses: pose_from(None, 0.02 * np.c_[np.cos(angles) - 1, np.sin(angles), 0 * angles]) @ poses[-1]
    )
