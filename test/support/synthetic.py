"""Noisy tracks of made-up tasks. The master is a board with z up, and the slave a tool with its tip at the origin."""

import numpy as np
from scipy.spatial.transform import Rotation

from kvil_ros import Tracks
from kvil_ros.geometry.rigid import interpolate, pose_from, rotation_from, transform
from kvil_ros.skill.primitive import minimum_jerk

TIP = 0
SPOT = np.array([0.03, 0.02, 0.02])


def board(count=300):
    return np.random.default_rng(1).uniform((-0.15, -0.12, -0.03), (0.15, 0.12, 0), (count, 3))


def tool(count=300):
    """A lopsided cone, 0.2 m tall."""
    height = np.linspace(0, 0.2, count) + 0.012 * (np.arange(count) > 0)
    angle = 2.4 * np.arange(count)
    return np.c_[0.35 * height * np.cos(angle) + 0.1 * height, 0.25 * height * np.sin(angle), height]


def any_turn(rng):
    return rotation_from(rng.uniform(-0.6, 0.6, 3))


def viewpoint(rng):
    return pose_from(Rotation.random(random_state=rng).as_matrix(), rng.normal(0, 0.5, 3))


def start_near(rng, goal):
    return pose_from(
        rotation_from(rng.normal(0, 0.2, 3)) @ goal[:3, :3],
        SPOT + (0.2, 0, 0.15) + rng.uniform(-1, 1, 3) * (0.05, 0.12, 0.04),
    )


def motion(waypoints, frames, idle=0.1):
    """(frames, 4, 4) poses that rest, pass the waypoints from rest to rest, and rest again."""
    along = (len(waypoints) - 1) * np.clip((np.linspace(0, 1, frames) - idle) / (1 - 2 * idle), 0, 1)
    return interpolate(np.arange(len(waypoints)), np.array(waypoints), np.floor(along) + minimum_jerk(along % 1))


def observed(rng, objects, noise=0.001):
    """Tracks from a random viewpoint, of objects given as (T, P, 3)."""
    camera = viewpoint(rng)
    points = {
        name: transform(camera, p) + rng.normal(0, noise, p.shape) + rng.normal(0, noise / 2, p.shape[1:])
        for name, p in objects.items()
    }
    return Tracks(np.arange(len(next(iter(points.values())))) / 30, points)


def demonstration(rng, rotation, position, via=(), frames=None, slave=None, master=None):
    goal = pose_from(rotation, position + rng.normal(0, 0.001, 3))
    waypoints = [start_near(rng, goal), *(pose_from(rotation, p + rng.normal(0, 0.001, 3)) for p in via), goal]
    poses = motion(waypoints, frames or int(rng.integers(60, 100)))
    still = transform(np.broadcast_to(np.eye(4), poses.shape), board() if master is None else master)
    return observed(rng, {"board": still, "tool": transform(poses, tool() if slave is None else slave)})


def touching(seed, count=4, **options):
    """The tip goes to one spot, from any direction."""
    rng = np.random.default_rng(seed)
    return [demonstration(rng, any_turn(rng), SPOT, **options) for _ in range(count)]


def tipping(seed, count=4, **options):
    """The tip goes to one spot, and the tool leans about y alone."""
    rng = np.random.default_rng(seed)
    return [
        demonstration(rng, rotation_from([0, angle, 0]), SPOT, **options) for angle in np.linspace(-0.6, 0.6, count)
    ]


def scene(seed, rotation=None):
    """In the board's frame."""
    start = start_near(np.random.default_rng(seed), pose_from(rotation))
    return Tracks(np.zeros(1), {"board": board()[None], "tool": transform(start, tool())[None]})


def goal_types(skill):
    return [constraint["type"] for constraint in skill.summary()["constraints"] if constraint["phase"] == 1]
