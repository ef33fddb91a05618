"""Made-up furniture, jars and blocks, and tracks of a person who uses them. The table is z = 0."""

import numpy as np

from kvil_ros import Tracks
from kvil_ros.geometry.fit import fit_pose
from kvil_ros.geometry.rigid import interpolate, invert, pose_from, rotation_from, transform
from kvil_ros.skill.primitive import minimum_jerk
from support.synthetic import observed

RATE = 30
X, Y, Z = np.eye(3)


def at(x=0.0, y=0.0, z=0.0, heading=0.0):
    return pose_from(rotation_from(heading * Z), (x, y, z))


def cuboid(low, high, count=5):
    """A grid of points on each face."""
    grid = np.stack(np.meshgrid(*[np.linspace(0, 1, count)] * 3), -1).reshape(-1, 3)
    return low + np.subtract(high, low) * grid[((grid == 0) | (grid == 1)).any(1)]


def panel(corner, first, second, count=9):
    shares = np.stack(np.meshgrid(*[np.linspace(0, 1, count)] * 2), -1).reshape(-1, 2)
    return corner + shares @ np.array([first, second])


def block(side):
    return cuboid(side * np.array([-0.6, -0.5, 0]), side * np.array([0.6, 0.5, 0.9]))


def chest(width, height, depth=0.3):
    """Its front is y = 0, and it stands on the side of +y."""
    return cuboid((-width / 2, 0, 0), (width / 2, depth, height), 6)


def drawer(width, height, depth=0.28):
    """Its front and its floor, 9 cm under the top of that chest."""
    corner, across = np.array([0.01 - width / 2, -0.004, height - 0.09]), (width - 0.02) * X
    return np.vstack([panel(corner, across, 0.08 * Z, 7), panel(corner, across, depth * Y, 10)])


def hinge(width):
    return np.array([-width / 2, -0.004, 0.0])


def door(width, height):
    """Its knob is 3 cm from the far edge on a door of any size."""
    knob = cuboid((width / 2 - 0.04, -0.04, height / 2 - 0.01), (width / 2 - 0.02, -0.02, height / 2 + 0.01), 3)
    return np.vstack([panel(hinge(width), width * X, height * Z, 11), knob])


def tube(radius, height, count=140):
    angles = 2.4 * np.arange(count)
    return np.c_[radius * np.cos(angles), radius * np.sin(angles), np.linspace(0, height, count)]


def lid(radius):
    top = tube(radius, 0, 70) * np.sqrt(np.linspace(0, 1, 70))[:, None] + 0.015 * Z
    return np.vstack([top, tube(radius, 0.015, 70)])


def turned_about(point, rotation_vectors):
    return pose_from(None, point) @ pose_from(rotation_from(rotation_vectors)) @ pose_from(None, -point)


def shares(seconds):
    return minimum_jerk(np.linspace(0, 1, round(RATE * seconds)))


class Show:
    """One demonstration, built up move by move. All objects begin at the identity, unless they have a start."""

    def __init__(self, rng, shapes, **starts):
        self.rng, self.shapes = rng, shapes
        self.poses = {name: np.array([starts.get(name, np.eye(4))] * 10) for name in shapes}

    def pose(self, name):
        return self.poses[name][-1]

    def then(self, riders=(), **ways):
        """Some objects go through (T, 4, 4) poses at once. `riders` go along with the first of them."""
        carrier, way = next(iter(ways.items()))
        ways |= {name: way @ invert(self.pose(carrier)) @ self.pose(name) for name in riders}
        frames = max(map(len, ways.values())) + 10
        for name, before in self.poses.items():
            way = ways.get(name, before[-1:])
            self.poses[name] = np.concatenate([before, way, [way[-1]] * (frames - len(way))])
        return self

    def slide(self, name, shift, riders=()):
        return self.then(riders, **{name: pose_from(None, np.outer(shares(1.2), shift)) @ self.pose(name)})

    def swing(self, name, point, turn):
        return self.then(**{name: turned_about(point, np.outer(shares(1.5), turn)) @ self.pose(name)})

    def screw(self, name, turns, lead=0.004):
        along = np.outer(turns * shares(2.5), Z)
        return self.then(**{name: self.pose(name) @ pose_from(rotation_from(2 * np.pi * along), lead * along)})

    def way(self, name, end, seconds=1.5):
        return interpolate(np.arange(2), np.array([self.pose(name), end]), shares(seconds))

    def put(self, name, end, riders=(), miss=0.001):
        """Up, across and down."""
        end = at(*self.rng.normal(0, miss, 2)) @ end
        corners = np.array([self.pose(name), self.pose(name), end, end])
        corners[1:3, 2, 3] = corners[:, 2, 3].max() + 0.1
        along = np.concatenate([number + shares(seconds) for number, seconds in enumerate((0.6, 1.0, 0.6))])
        return self.then(riders, **{name: interpolate(np.arange(4), corners, along)})

    def tracks(self):
        return observed(self.rng, {name: transform(self.poses[name], shape) for name, shape in self.shapes.items()})

    def scene(self):
        """Its last frame, without noise, in the table's frame."""
        return Tracks(
            np.zeros(1), {name: transform(self.pose(name), shape)[None] for name, shape in self.shapes.items()}
        )

    def poses_in(self, rollout):
        """(T, 4, 4) by name, of a rollout from that scene."""
        return {name: fit_pose(shape, rollout.points[name].astype(float)) for name, shape in self.shapes.items()}


def chest_and(rng, part, size=None, **others):
    """The shapes of a chest of some width and height, of its drawer or its door, and of other things."""
    width, height = size or rng.uniform((0.3, 0.26), (0.38, 0.32))
    return {"chest": chest(width, height), part.__name__: part(width, height)} | others


def stowing(seed, count=3):
    """A drawer is opened, a toy is put into it, and it is shut."""
    rng, shown = np.random.default_rng(seed), []
    for _ in range(count):
        shapes, travel = chest_and(rng, drawer, toy=block(0.04)), rng.uniform(0.19, 0.21)
        show = Show(rng, shapes, toy=at(rng.uniform(-0.15, 0.15), rng.uniform(-0.45, -0.35)))
        show.slide("drawer", -travel * Y).put("toy", at(0, 0.08 - travel, shapes["drawer"][:, 2].min()))
        shown.append(show.slide("drawer", travel * Y, riders=["toy"]).tracks())
    return shown
