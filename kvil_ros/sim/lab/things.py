"""A lab's objects: scans where the YCB set has the kind, and else the simulator's own shapes with a print."""

from collections.abc import Callable
from dataclasses import replace

import mujoco
import numpy as np

from kvil_ros.geometry.fit import lengths, principal_axes
from kvil_ros.geometry.rigid import pose_from, rotation_from, transform
from kvil_ros.sim.lab.scans import draw_print, mesh, scanned_part
from kvil_ros.sim.layout import prop
from kvil_ros.sim.objects import paint
from kvil_ros.sim.parts import Body, lathe
from kvil_ros.sim.props import add_object

Rng = np.random.Generator
_STRETCH = (0.9, 1.15)  # of an instance's width and of its height, from the scan's
_CLUTTER = (
    "002_master_chef_can", "004_sugar_box", "005_tomato_soup_can", "006_mustard_bottle", "008_pudding_box",
    "010_potted_meat_can", "011_banana", "013_apple", "017_orange", "035_power_drill", "077_rubiks_cube",
)  # fmt: skip
_FALLING_STEPS = 1000  # of 2 ms


def _stretched(vertices: np.ndarray, rng: Rng) -> np.ndarray:
    width, height = rng.uniform(*_STRETCH, 2)
    return vertices * (width, width, height)


def _floor(vertices: np.ndarray) -> np.ndarray:
    """(3,): the middle of a vessel's floor, on its inside."""
    inner = vertices[np.argsort(lengths(vertices[:, :2]))[:40]]
    return np.array([0, 0, np.percentile(inner[:, 2], 90)])


def _cup(rng: Rng) -> Body:
    """Its axis is z, and its handle points along -x."""
    vertices, faces = mesh("025_mug")
    rim = vertices[vertices[:, 2] > vertices[:, 2].max() - 0.004]
    vertices = vertices - (rim.min(0) + rim.max(0)) / 2 * (1, 1, 0)
    x, y, _ = vertices[lengths(vertices[:, :2]).argmax()]
    vertices = _stretched(vertices @ rotation_from([0, 0, np.pi - np.arctan2(y, x)]).T, rng)
    radius, _, height = vertices.max(0)
    marks = {"rim": (radius, 0, height), "foot": (0, 0, 0), "grip": (0.6 * radius, 0.6 * radius, 0.65 * height)}
    return Body([scanned_part(vertices, faces, 56, rng)], {name: np.array(at, float) for name, at in marks.items()})


def _bowl(rng: Rng) -> Body:
    vertices, faces = mesh("024_bowl")
    vertices = _stretched(1.1 * vertices, rng)
    return Body([scanned_part(vertices, faces, 48, rng)], {"floor": _floor(vertices)})


def _saucer(rng: Rng) -> Body:
    """The set's plate, at the size of a saucer."""
    vertices, faces = mesh("029_plate")
    vertices = _stretched(0.7 * vertices, rng)
    return Body([scanned_part(vertices, faces, 24, rng)], {"well": _floor(vertices)})


def _spoon(rng: Rng) -> Body:
    """The tip of its scoop is the origin, and its handle points along z. It was scanned lying on its -x side."""
    vertices, faces = mesh("031_spoon")
    along = principal_axes(vertices)[1][0] * (1, 1, 0)
    along /= lengths(along)
    across, places = np.cross([0, 0, 1], along), vertices @ along
    if np.ptp(vertices[places > 0.04] @ across) > np.ptp(vertices[places < -0.04] @ across):  # the scoop is wider
        along, across = -along, -across
    vertices = _stretched(vertices @ np.array([(0, 0, 1), -across, along]).T, rng)
    vertices = vertices - vertices[vertices[:, 2].argmin()]
    grip = vertices[vertices[:, 2] > 0.6 * vertices[:, 2].max()].mean(0)
    return Body([scanned_part(vertices, faces, 6, rng)], {"scoop": np.zeros(3), "grip": grip})


def _hat(rng: Rng) -> Body:
    """With a bobble: a parallel gripper cannot take a plain hat from a table."""
    body = prop("hat", rng)
    top = body.marks["crown"][2]
    outline = [(0.012, top - 0.003), (0.021, top + 0.008), (0.021, top + 0.036), (0.012, top + 0.046)]
    return Body([*body.parts, lathe(outline, paint(rng), 30)], body.marks | {"grip": np.array([0, 0, top + 0.035])})


_OWN_MAKERS: dict[str, Callable[[Rng], Body]] = {
    "cup": _cup, "bowl": _bowl, "saucer": _saucer, "spoon": _spoon, "hat": _hat,
}  # fmt: skip


def thing(name: str, rng: Rng) -> Body:
    """A new instance of a kind, with a print on its largest part. Only a rack is weighted to stand."""
    body = _OWN_MAKERS[name](rng) if name in _OWN_MAKERS else prop(name, rng)
    parts = list(body.parts)
    sizes = [len(part.points) for part in parts]
    largest = len(parts) - 1 if name == "brush" else int(np.argmax(sizes))  # bristles take no print
    if parts[largest].texture is None:
        parts[largest] = replace(parts[largest], texture=draw_print(rng))
    marks = {} if name == "rack" else {"centre_of_mass": body.points.mean(0)}
    return Body(parts, body.marks | marks)


def clutter(count: int, rng: Rng) -> list[Body]:
    """Different things that are none of the tasks' objects."""
    return [Body([scanned_part(*mesh(str(scan)), 1, rng)]) for scan in rng.permutation(_CLUTTER)[:count]]


def at_rest(name: str, body: Body, attitude: np.ndarray) -> np.ndarray:
    """The (4, 4) pose in which a body comes to rest, when it is let go just above a table in a (3, 3) attitude.

    The mean of its points is above the origin.
    """
    spec = mujoco.MjSpec()
    spec.worldbody.add_geom(type=mujoco.mjtGeom.mjGEOM_PLANE, size=[1, 1, 1], contype=2, conaffinity=0)
    add_object(spec, name, body, pose_from(attitude, (0, 0, 0.004 - (body.points @ attitude[2]).min())))
    model = spec.compile()
    data = mujoco.MjData(model)
    mujoco.mj_step(model, data, _FALLING_STEPS)
    pose = pose_from(data.body(name).xmat.reshape(3, 3), data.body(name).xpos)
    return pose_from(None, -transform(pose, body.points).mean(0) * (1, 1, 0)) @ pose
