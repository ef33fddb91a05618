"""Vectors and xyzw quaternions as tuples, which compiled code keeps in registers instead of allocating."""

import math

import numpy as np

from kvil_ros.common.compiling import compiled

Vector = tuple[float, float, float]
Quaternion = tuple[float, float, float, float]
ZERO = (0.0, 0.0, 0.0)


@compiled
def vector(array: np.ndarray, first: int) -> Vector:
    """The three numbers from index `first`."""
    return array[first], array[first + 1], array[first + 2]


@compiled
def quaternion(array: np.ndarray, first: int) -> Quaternion:
    """The four numbers from index `first`."""
    return array[first], array[first + 1], array[first + 2], array[first + 3]


@compiled
def store(array: np.ndarray, values: tuple[float, ...]) -> None:
    """Write numbers into the beginning of an array."""
    for index in range(len(values)):
        array[index] = values[index]


@compiled
def add(a: Vector, b: Vector) -> Vector:
    """a + b."""
    return a[0] + b[0], a[1] + b[1], a[2] + b[2]


@compiled
def minus(a: Vector, b: Vector) -> Vector:
    """a - b."""
    return a[0] - b[0], a[1] - b[1], a[2] - b[2]


@compiled
def times(factor: float, a: Vector) -> Vector:
    """factor * a."""
    return factor * a[0], factor * a[1], factor * a[2]


@compiled
def between(a: Vector, b: Vector, share: float) -> Vector:
    """Linear interpolation: `a` at a share of 0, and `b` at 1."""
    return add(a, times(share, minus(b, a)))


@compiled
def dot(a: Vector, b: Vector) -> float:
    """The scalar product."""
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@compiled
def cross(a: Vector, b: Vector) -> Vector:
    """The vector product."""
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@compiled
def length(a: Vector) -> float:
    """The Euclidean norm."""
    return math.sqrt(dot(a, a))


@compiled
def along(a: Vector, direction: Vector) -> Vector:
    """The part of `a` in a direction of any length; zero for a zero direction."""
    return times(dot(a, direction) / (dot(direction, direction) + 1e-30), direction)


@compiled
def limited(a: Vector, limit: float) -> Vector:
    """`a`, shortened to `limit` if it is longer."""
    return times(min(1.0, limit / (length(a) + 1e-30)), a)


@compiled
def apply(matrix: np.ndarray, a: Vector) -> Vector:
    """A (3, 3) matrix times a vector."""
    return dot(vector(matrix[0], 0), a), dot(vector(matrix[1], 0), a), dot(vector(matrix[2], 0), a)


@compiled
def inverse(q: Quaternion) -> Quaternion:
    """The opposite rotation, for a quaternion of unit length."""
    return -q[0], -q[1], -q[2], q[3]


@compiled
def compose(p: Quaternion, q: Quaternion) -> Quaternion:
    """First `q`, then `p`. Normalised, so that rounding never adds up."""
    x, y, z = add(add(times(p[3], q[:3]), times(q[3], p[:3])), cross(p[:3], q[:3]))
    w = p[3] * q[3] - dot(p[:3], q[:3])
    size = math.sqrt(x * x + y * y + z * z + w * w)
    return x / size, y / size, z / size, w / size


@compiled
def rotate(q: Quaternion, a: Vector) -> Vector:
    """A vector, turned by a quaternion."""
    twice = times(2.0, cross(q[:3], a))
    return add(add(a, times(q[3], twice)), cross(q[:3], twice))


@compiled
def turned(q: Quaternion, turn: Vector) -> Quaternion:
    """The rotation `q`, followed by the rotation vector `turn`."""
    angle = length(turn) + 1e-30
    x, y, z = times(math.sin(angle / 2) / angle, turn)
    return compose((x, y, z, math.cos(angle / 2)), q)


@compiled
def turn_between(start: Quaternion, end: Quaternion) -> Vector:
    """The shortest rotation vector from `start` to `end`, whichever of q and -q each is."""
    q = compose(end, inverse(start))
    sine = length(q[:3]) + 1e-30
    return times(math.copysign(2.0, q[3]) * math.atan2(sine, abs(q[3])) / sine, q[:3])


@compiled
def spring(stiffness: float, offset: Vector, speed: Vector) -> Vector:
    """How a unit mass accelerates on a critically damped spring whose end is `offset` away and moves at `speed`."""
    return add(times(stiffness, offset), times(2 * math.sqrt(stiffness), speed))
