"""The simulated objects as loose bodies, with the parts that make a task's result physical."""

from dataclasses import replace

import mujoco
import numpy as np

from kvil_ros.geometry.rigid import pose_from
from kvil_ros.sim.parts import HIDDEN_GROUP, Body, Part, attach, blob, block, lathe, wxyz

# MuJoCo's (contype, conaffinity). A kettle's body is convex and solid, so beads must touch its channel and not that.
LOOSE, _KETTLE, BEAD, CHANNEL = (2, 2), (8, 2), (4, 2 | 4), (4, 0)
KILOGRAMS = {"kettle": 0.3, "cup": 0.2, "stick": 0.08, "roll": 0.25, "hat": 0.1, "rack": 4.0, "brush": 0.16}
KILOGRAMS |= {"dustpan": 0.5, "tissue_box": 0.4, "saucer": 0.3, "bowl": 0.4, "spoon": 0.08}
# The height of the centre of mass, as a share of the object's, where it is weighted to stand.
_WEIGHTED = {"rack": 0.05, "brush": 0.25, "spoon": 0.1}
_HARD = (0.008, 1.0)  # MuJoCo's solref

CLICK, _BUTTON_STROKE, _CLICK_FORCE = 0.003, 0.005, 2.5  # metres, metres and newtons
_TUFTS, _TUFT_THICKNESS, _TUFT_STROKE, _BRISTLE_STIFFNESS = 4, 0.02, 0.02, 900.0  # metres, and N/m of all together
LIP = 0.045  # metres in front of a dustpan
HAT_STAND = 0.29  # metres from the table to the brim
_SLOT = (0.1, 0.014, 0.05)  # metres
_TISSUE_GRAMS = 20.0
_FOOT = (0.008, 0.008, 0.004)  # metres, of a stick's flat end
_WOOD = (0.45, 0.33, 0.22)


def hidden(part: Part) -> Part:
    """The part as something that collides, and is not drawn."""
    return replace(part, geoms=[geom | {"group": HIDDEN_GROUP} for geom in part.geoms])


def _ghost(part: Part) -> Part:
    return replace(part, geoms=[geom | {"solid": False} for geom in part.geoms])


def _weigh(link: mujoco.MjsBody, kilograms: float, centre: np.ndarray, radius: float) -> None:
    link.mass, link.ipos, link.inertia, link.explicitinertial = kilograms, centre, [kilograms * radius**2] * 3, True


def add_loose(spec: mujoco.MjSpec, name: str, pose: np.ndarray) -> mujoco.MjsBody:
    """A free body with no geoms yet, at a (4, 4) pose in the world."""
    link = spec.worldbody.add_body(name=name, pos=pose[:3, 3], quat=wxyz(pose))
    link.add_freejoint()
    return link


def _slider(parent: mujoco.MjsBody, name: str, stroke: tuple[float, float], stiffness: float) -> mujoco.MjsBody:
    """A light part on a vertical spring."""
    link = parent.add_body(name=name)
    joint = {"type": mujoco.mjtJoint.mjJNT_SLIDE, "axis": (0, 0, 1), "range": stroke, "solref_limit": (0.004, 1)}
    link.add_joint(name=name, **joint, stiffness=stiffness, damping=stiffness / 100, armature=0.02)
    return link


def as_shown(name: str, body: Body) -> Body:
    """With what the whole task adds to its looks: a dustpan's lip, and bristles that a brush can stand on."""
    if name == "dustpan":
        floor, (front, _, height) = body.parts[0].geoms[0], body.marks["edge"]
        corners = [(x, y, z) for x, z in ((front + LIP, 0), (front, 0), (front, height)) for y in (-1, 1)]
        faces = [(0, 4, 1), (1, 4, 5), (0, 1, 2), (1, 3, 2), (2, 3, 4), (3, 5, 4), (0, 2, 4), (1, 5, 3)]
        wedge = np.multiply(corners, (1, floor["size"][1], 1)), np.array(faces)[:, ::-1]
        return replace(body, parts=[*body.parts, Part([{"mesh": wedge}], np.zeros((0, 3)), (0.12, 0.12, 0.13))])
    if name == "brush":
        bristles = body.parts[0]
        _, width, height = 2 * bristles.geoms[0]["size"]
        thick = block((0, 0, height / 2), (_TUFT_THICKNESS, width, height), bristles.color, len(bristles.points))
        return replace(body, parts=[thick, *body.parts[1:]])
    return body


def _hat_stand(hat: Body) -> Body:
    """A pillar with a ball, on which that hat rests with its brim free."""
    top = HAT_STAND + hat.marks["crown"][2] - 0.004
    ball = blob((0, 0, top - 0.03), (0.06, 0.06, 0.06), _WOOD)
    return Body([block((0, 0, (top - 0.04) / 2), (0.05, 0.05, top - 0.04), _WOOD), ball])


def _stick_holder(stick: Body) -> Body:
    """A thin tube, in which that stick stands on its tip. A wider one could be its knob, or hide that."""
    bore = stick.parts[1].geoms[0]["size"][0] + 0.0007
    return Body([lathe([(bore + 0.003, 0), (bore + 0.003, 0.03)], _WOOD, wall=0.003)])


def rests(bodies: dict[str, Body], poses: dict[str, np.ndarray]) -> dict[str, tuple[Body, np.ndarray]]:
    """What is fixed to the table under those objects that could not be gripped if they lay on it, with its pose."""
    return {
        f"{name} rest": (make(bodies[name]), pose_from(None, poses[name][:3, 3] * (1, 1, 0)))
        for name, make in (("hat", _hat_stand), ("stick", _stick_holder))
        if name in bodies
    }


def box_and_tissue(box: Body) -> tuple[Body, Body]:
    """The box with a slot, and the tissue that stands in it, both in the box's frame."""
    carton, opening, tuft = box.parts
    (length, width, height), (middle, _, _) = 2 * carton.geoms[0]["size"], tuft.geoms[0]["pos"]
    (slot_length, slot_width, depth), side = _SLOT, (width - _SLOT[1]) / 2
    walls = [((0, way * (width - side) / 2, height / 2), (length, side, height)) for way in (-1, 1)]
    walls.append(((0, 0, (height - depth) / 2), (length, width, height - depth)))
    walls += [((middle + way * (slot_length / 2 + 0.005), 0, height / 2), (0.01, width, height)) for way in (-1, 1)]
    tail = block((middle, 0, height - depth / 2), (0.07, slot_width - 0.004, depth), tuft.color)
    hollow = [_ghost(carton), _ghost(opening), *(hidden(block(*wall, carton.color)) for wall in walls)]
    return Body(hollow, box.marks), Body([tuft, tail])


def _button(spec: mujoco.MjSpec, link: mujoco.MjsBody, kettle: Body) -> None:
    button = _slider(link, "button", (-_BUTTON_STROKE, 0), _CLICK_FORCE / CLICK)
    _weigh(button, 0.005, kettle.marks["button"], 0.01)
    attach(spec, button, Body(kettle.parts[-1:]), _KETTLE)


def _tufts(spec: mujoco.MjSpec, link: mujoco.MjsBody, bristles: Part) -> None:
    thickness, width, height = 2 * bristles.geoms[0]["size"]
    for number in range(_TUFTS):
        centre = np.array([0, width * ((number + 0.5) / _TUFTS - 0.5), height / 2])
        tuft = _slider(link, f"tuft{number}", (0, _TUFT_STROKE), _BRISTLE_STIFFNESS / _TUFTS)
        _weigh(tuft, 0.003, centre, 0.02)
        attach(spec, tuft, Body([block(centre, (thickness, width / _TUFTS, height), bristles.color)]), _KETTLE)
        tuft.geoms[0].friction, tuft.geoms[0].priority = (0.25, 0, 0), 1


def add_object(spec: mujoco.MjSpec, name: str, body: Body, pose: np.ndarray, contents: float = 0.0) -> None:
    """A loose body of that name at a (4, 4) pose, with `contents` more kilograms."""
    link, points = add_loose(spec, name, pose), body.points
    centre = points.mean(0)
    if "centre_of_mass" in body.marks:
        centre = body.marks["centre_of_mass"]
    elif name in _WEIGHTED:
        centre = np.array([0, 0, _WEIGHTED[name] * points[:, 2].max()])
    _weigh(link, KILOGRAMS[name.split()[0]] + contents, centre, 0.7 * float(np.sqrt(points.var(0).sum())))
    if name == "kettle":
        _button(spec, link, body)
        attach(spec, link, Body(body.parts[:-1]), _KETTLE)
    elif name == "brush":
        _tufts(spec, link, body.parts[0])
        attach(spec, link, Body(body.parts[1:]), LOOSE)
    elif name == "stick":  # on a round tip it would slowly topple in its holder, long after it was seen
        foot = block(body.marks["tip"] - (0, 0, _FOOT[2] / 2), _FOOT, _WOOD)
        attach(spec, link, Body([*body.parts, hidden(foot)]), LOOSE)
    elif name == "tissue_box":
        box, tissue = box_and_tissue(body)
        attach(spec, link, box, LOOSE)
        sheet = add_loose(spec, "tissue", pose)
        _weigh(sheet, _TISSUE_GRAMS / 1000, np.array(tissue.parts[1].geoms[0]["pos"]), 0.03)
        attach(spec, sheet, tissue, LOOSE)
    else:
        attach(spec, link, body, LOOSE)
    for geom in link.geoms:
        geom.solref, geom.friction = _HARD, (0.6, 0, 0)
