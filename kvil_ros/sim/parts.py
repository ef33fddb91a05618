"""The solids that simulated objects are made of. Lengths are metres, in the object's frame."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import mujoco
import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.transform import Rotation

from kvil_ros.geometry.rigid import pose_from, quaternion_of, rotation_between, rotation_from, unit

_GOLDEN_ANGLE = np.pi * (3 - np.sqrt(5))
_SIDES = 32
HIDDEN_GROUP = 3


def turn(order: str, *degrees: float) -> np.ndarray:
    """The (3, 3) rotation by Euler angles about the fixed axes in `order`, such as "xy"."""
    return Rotation.from_euler(order, degrees[0] if len(degrees) == 1 else degrees, degrees=True).as_matrix()


def wxyz(rotation: np.ndarray) -> np.ndarray:
    """MuJoCo's quaternion of a rotation or pose."""
    return np.roll(quaternion_of(rotation), 1)


Triple = Sequence[float] | np.ndarray  # a place in metres, or RGB from 0 to 1


@dataclass(frozen=True)
class Part:
    """MuJoCo geoms, and (P, 3) surface points that correspond from one instance of an object to the next.

    A `texture` is a square RGB image, which takes the place of the `color` and is projected from six sides.
    """

    geoms: list[dict[str, Any]]
    points: np.ndarray
    color: Any
    texture: np.ndarray | None = None


@dataclass(frozen=True)
class Body:
    """One object standing on z = 0, with named points that tasks are defined and scored by."""

    parts: list[Part]
    marks: dict[str, np.ndarray] = field(default_factory=dict)

    @property
    def points(self) -> np.ndarray:
        """(P, 3) metres, in its own frame."""
        return np.vstack([part.points for part in self.parts])


def _ring(radius: float | np.ndarray, angle: np.ndarray, height: float | np.ndarray) -> np.ndarray:
    return np.stack(np.broadcast_arrays(radius * np.cos(angle), radius * np.sin(angle), height), -1)


def rod(start: Triple, end: Triple, radius: float, color: Triple, points: int = 0) -> Part:
    """A capsule. Its last point is its very tip, `radius` beyond `end`."""
    axis = np.subtract(end, start)
    wall = _ring(radius, _GOLDEN_ANGLE * np.arange(points), np.linspace(0, np.linalg.norm(axis), points))
    wall[-1:] = 0, 0, np.linalg.norm(axis) + radius
    geom = {"type": mujoco.mjtGeom.mjGEOM_CAPSULE, "fromto": [*start, *end], "size": [radius, 0, 0]}
    return Part([geom], wall @ rotation_between(np.array([0, 0, 1.0]), axis).T + start, color)


def block(centre: ArrayLike, size: ArrayLike, color: Triple, points: int = 0, turn: ArrayLike = (0, 0, 0)) -> Part:
    """A box with sides `size`, turned by a rotation vector."""
    half, rotation = np.divide(size, 2), rotation_from(turn)
    inside = 2 * (np.outer(np.arange(points) + 0.5, [0.8191725, 0.6710436, 0.5497005]) % 1) - 1
    faces = inside / np.abs(inside).max(1, keepdims=True)
    geom = {"type": mujoco.mjtGeom.mjGEOM_BOX, "pos": centre, "size": half, "quat": wxyz(rotation)}
    return Part([geom], (faces * half) @ rotation.T + centre, color)


def blob(centre: ArrayLike, size: ArrayLike, color: Triple, turn: ArrayLike = (0, 0, 0)) -> Part:
    """An ellipsoid with diameters `size`."""
    shape = {"pos": centre, "size": np.divide(size, 2), "quat": wxyz(rotation_from(turn))}
    return Part([{"type": mujoco.mjtGeom.mjGEOM_ELLIPSOID, **shape}], np.zeros((0, 3)), color)


def _revolved(profile: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Vertices and faces. Each band has vertices of its own, which keeps the edges between bands sharp."""
    angles, side = np.linspace(0, 2 * np.pi, _SIDES, endpoint=False), np.arange(_SIDES)
    following = (side + 1) % _SIDES
    band = np.vstack([np.c_[side, following, following + _SIDES], np.c_[side, following + _SIDES, side + _SIDES]])
    vertices = [_ring(max(radius, 1e-4), angles, height) for ends in pairwise(profile) for radius, height in ends]
    return np.vstack(vertices), np.vstack([band + 2 * _SIDES * i for i in range(len(profile) - 1)])


def lathe(outline: ArrayLike, color: Triple, points: int = 0, wall: float = 0.0) -> Part:
    """A solid of revolution about z, from (radius, height) pairs that run upwards along its outside.

    With a `wall` it is a shell that thick. MuJoCo collides convex shapes only, so a shell collides as hidden tiles.
    """
    outline = np.array(outline, float)
    along = np.linspace(0, len(outline) - 1, points)
    radius, height = (np.interp(along, np.arange(len(outline)), column) for column in outline.T)
    surface = _ring(radius, _GOLDEN_ANGLE * np.arange(points), height)
    if not wall:
        return Part(
            [{"mesh": _revolved(np.vstack([[0, outline[0, 1]], outline, [0, outline[-1, 1]]]))}], surface, color
        )

    inner = outline + wall * unit(np.gradient(outline, axis=0))[:, ::-1] * (-1, 1)
    geoms: list[dict[str, Any]] = [{"mesh": _revolved(np.vstack([outline, inner[::-1], outline[:1]])), "solid": False}]
    for (r0, z0), (r1, z1) in pairwise((outline + inner) / 2):
        for angle in np.linspace(0, 2 * np.pi, 16, endpoint=False):
            tilt = rotation_from([0, 0, angle]) @ rotation_from([0, np.arctan2(r1 - r0, z1 - z0), 0])
            size = (wall, 0.39 * max(r0, r1, 0.005), np.hypot(r1 - r0, z1 - z0))
            tile = block(_ring((r0 + r1) / 2, angle, (z0 + z1) / 2), size, color).geoms[0]
            geoms.append(tile | {"quat": wxyz(pose_from(tilt)), "group": HIDDEN_GROUP})
    return Part(geoms, surface, color)


def add_material(spec: mujoco.MjSpec, texture: np.ndarray) -> str:
    """Add a material with a square RGB image as its cube map. Returns its name."""
    name, side = f"print{len(spec.textures)}", len(texture)
    cube = spec.add_texture(name=name, type=mujoco.mjtTexture.mjTEXTURE_CUBE, width=side, height=side, nchannel=3)
    cube.data = texture.tobytes()
    spec.add_material(name=name, specular=0.4).textures[mujoco.mjtTextureRole.mjTEXROLE_RGB] = name
    return name


def attach(spec: mujoco.MjSpec, link: mujoco.MjsBody, body: Body, contact: tuple[int, int]) -> None:
    """Give a MuJoCo body the massless geoms of `body`, with MuJoCo's (contype, conaffinity)."""
    for part in body.parts:
        look = {"rgba": [*part.color, 1]} if part.texture is None else {"material": add_material(spec, part.texture)}
        for geom in part.geoms:
            fields = dict(geom)
            kind, affinity = contact if fields.pop("solid", True) else (0, 0)
            if "mesh" in fields:
                vertices, faces = fields.pop("mesh")
                name = f"mesh{len(spec.meshes)}"
                spec.add_mesh(name=name, uservert=vertices.ravel(), userface=np.ravel(faces), smoothnormal=True)
                fields |= {"type": mujoco.mjtGeom.mjGEOM_MESH, "meshname": name}
            link.add_geom(**fields, **look, density=0, contype=kind, conaffinity=affinity)
