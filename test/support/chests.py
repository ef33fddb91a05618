"""A chest with a drawer or a door before the simulated arm, with real joints, and skills for it from true tracks."""

from functools import cache
from types import SimpleNamespace

import numpy as np

import kvil_ros as kvil
from kvil_ros.geometry.rigid import invert, look_at, pose_from, rotation_from, transform
from kvil_ros.sim.cell import Cell, mujoco  # MuJoCo must be imported after the package has chosen its renderer
from kvil_ros.sim.parts import Body, attach, block, rod, turn, wxyz
from kvil_ros.sim.robotiq import Robotiq, arm_with_gripper
from kvil_ros.sim.robots import ROBOTS
from kvil_ros.sim.sensing import SensingArm
from support.furniture import Show, Y, Z, at

WOOD, STEEL, RED = (0.6, 0.45, 0.3), (0.7, 0.7, 0.75), (0.8, 0.2, 0.2)
WALL, DEPTH, TRAY = 0.012, 0.3, 0.06  # metres; the last is the height of the drawer's sides
TRAVEL, ANGLE = 0.2, 1.0  # metres and radians, as they are shown
SOLID = (2, 2)  # MuJoCo's contype and conaffinity
HOME = pose_from(turn("xy", 180, -25), (0.25, 0.0, 0.52))


def chest(width, height):
    """Its front is open, at y = 0, and it stands on the side of +y."""
    sides = [
        block((way * (width - WALL) / 2, DEPTH / 2, height / 2), (WALL, DEPTH, height), WOOD, 45) for way in (-1, 1)
    ]
    boards = [block((0, DEPTH / 2, z), (width, DEPTH, WALL), WOOD, 45) for z in (WALL / 2, height - WALL / 2)]
    return Body([*sides, *boards, block((0, DEPTH - WALL / 2, height / 2), (width, WALL, height), WOOD, 30)])


def handle(middle, direction):
    """A bar that stands 45 mm off a front."""
    ends = [np.add(middle, way * 0.06 * np.array(direction)) for way in (-1, 1)]
    posts = [rod(end, end - 0.045 * Y, 0.004, STEEL) for end in ends]
    return [block(middle - 0.045 * Y, 0.016 + 0.11 * np.array(direction), STEEL, 30), *posts]


def drawer(width, height):
    inner, floor, depth = width - 4 * WALL, height - 0.1, DEPTH - 0.03
    front = block((0, -0.008, floor + 0.04), (width, WALL, 0.1), WOOD, 60)
    sides = [block((way * inner / 2, depth / 2, floor + TRAY / 2), (0.006, depth, TRAY), WOOD, 20) for way in (-1, 1)]
    bottom = block((0, depth / 2, floor - 0.004), (inner, depth, 0.008), WOOD, 120)
    return Body([front, *sides, bottom, *handle(np.array([0, -0.014, floor + 0.04]), (1, 0, 0))], {"floor": floor * Z})


def door(width, height):
    leaf = block((0, -0.008, height / 2 + 0.01), (width, WALL, height - 0.02), WOOD, 170)
    bar = handle(np.array([width / 2 - 0.04, -0.014, height - 0.09]), (0, 0, 1))
    return Body([leaf, *bar], {"hinge": np.array([-width / 2, -0.008, 0])})


def toy():
    return Body([block((0, 0, 0.03), (0.035, 0.035, 0.06), RED, 120)])


@cache
def skill_of(task):
    """`task` is open, shut or stow for the drawer, or swing for the door."""
    rng, shown = np.random.default_rng(0), []
    for width, height, share in ((0.32, 0.24, 0.97), (0.36, 0.27, 1.03), (0.34, 0.3, 1.0)):
        part = (door if task == "swing" else drawer)(width, height)
        shapes = {"chest": chest(width, height).points, "door" if task == "swing" else "drawer": part.points}
        out = -share * TRAVEL * Y
        if task == "swing":
            show = Show(rng, shapes).swing("door", part.marks["hinge"], -share * ANGLE * Z)
        elif task == "stow":
            show = Show(rng, shapes | {"toy": toy().points}, toy=at(rng.uniform(0.28, 0.34), rng.uniform(-0.25, -0.15)))
            show.slide("drawer", out).put("toy", at(*(part.marks["floor"] + out + 0.08 * Y), rng.uniform(-1, 1)))
            show.slide("drawer", -out, ["toy"])
        elif task == "shut":
            show = Show(rng, shapes, drawer=at(*out)).slide("drawer", -out)
        else:
            show = Show(rng, shapes).slide("drawer", out)
        shown.append(show.tracks())
    return kvil.learn(shown)


class ChestTrial:
    """What `WholeRig` needs of a trial. The chest has a size that was never shown.

    Args:
        part: drawer or door.
        begins, stop: The joint's position at first, and at its end stop, in metres or radians of opening.
        wrong_by: Metres and radians by which the real axis is beside and turned from the one that the shapes suggest.

    Attributes:
        across: The most newtons so far with which the gripper has loaded the part across the motion of its handle.
    """

    robot = "ur5e"

    def __init__(self, part, begins=0.0, stop=None, wrong_by=(0.0, 0.0), with_toy=False):
        size, self.part, self._rng = (0.3, 0.22), part, np.random.default_rng(0)
        bodies = {"chest": chest(*size), part: (door if part == "door" else drawer)(*size)}
        pose, spec = at(0.8, 0.05, 0, -np.pi / 2 + 0.1), arm_with_gripper(False)
        frame = spec.worldbody.add_body(name="chest", pos=pose[:3, 3], quat=wxyz(pose))
        attach(spec, frame, bodies["chest"], SOLID)
        self._add_part(spec, frame, bodies[part], stop, wrong_by)
        if with_toy:
            bodies["toy"] = toy()
            loose = spec.worldbody.add_body(name="toy", pos=(0.5, -0.28, 0.001), mass=0.05, inertia=[2e-5] * 3)
            loose.ipos, loose.explicitinertial = (0, 0, 0.03), True
            loose.add_freejoint()
            attach(spec, loose, bodies["toy"], SOLID)
        self.cell = Cell({}, [], self._rng, spec)
        self.cell.data.joint(part).qpos = begins
        self.cell.model.dof_solimp[self.cell.model.joint(part).dofadr[0], :2] = 0.99, 0.9999  # friction that holds
        self.believed_camera = look_at(np.array([0.2, -0.75, 0.75]), np.array([0.65, -0.05, 0.1]))
        self.layout = SimpleNamespace(bodies=bodies, camera_to_world=self.believed_camera)
        self.gripper, self.arm = Robotiq(self.cell), SensingArm(self.cell, ROBOTS["ur5e"], HOME)
        self.across, self._handle = 0.0, bodies[part].parts[-3].points.mean(0)
        for _ in range(150):
            self.arm.step()

    def _add_part(self, spec, frame, body, stop, wrong_by):
        link = frame.add_body(name=self.part, mass=1.2, inertia=[0.01] * 3, explicitinertial=True)
        link.ipos = body.points.mean(0)
        shift, angle = wrong_by
        if self.part == "door":
            kind, axis = mujoco.mjtJoint.mjJNT_HINGE, rotation_from(angle * Y) @ -Z
            place, ends, friction = body.marks["hinge"] + (shift, 0, 0.13), (0, stop or 2.0), 0.5
        else:
            kind, axis = mujoco.mjtJoint.mjJNT_SLIDE, rotation_from(angle * np.array([0.6, 0, 0.8])) @ -Y
            place, ends, friction = (0, 0, 0), (0, stop or 0.26), 4.0
        unit = 180 / np.pi if self.part == "door" and spec.compiler.degree else 1.0
        link.add_joint(
            name=self.part,
            type=kind,
            axis=axis,
            pos=place,
            range=unit * np.array(ends),
            frictionloss=friction,
            damping=friction,
            solref_limit=(0.004, 1),
        )
        attach(spec, link, body, SOLID)
        spec.add_exclude(bodyname1="chest", bodyname2=self.part)

    @property
    def time(self):
        return float(self.cell.data.time)

    @property
    def position(self):
        return float(self.cell.data.joint(self.part).qpos[0])

    def _measure(self):
        data, model, part = self.cell.data, self.cell.model, self.cell.model.body(self.part).id
        force, local = np.zeros(3), np.zeros(6)
        for number, bodies in enumerate(model.geom_bodyid[data.contact.geom]):
            if part in bodies and model.body(bodies.sum() - part).name != "toy":
                mujoco.mj_contactForce(model, data, number, local)
                force += (1 if bodies[1] == part else -1) * local[:3] @ data.contact.frame[number].reshape(3, 3)
        joint, body = data.joint(self.part), data.body(self.part)
        handle = body.xpos + body.xmat.reshape(3, 3) @ self._handle
        along = np.cross(joint.xaxis, handle - joint.xanchor) if self.part == "door" else joint.xaxis
        self.across = max(self.across, float(np.linalg.norm(np.cross(force, along)) / np.linalg.norm(along)))

    def step(self):
        self.gripper.step()
        self.arm.step(self._measure if round(1000 * self.time) % 10 == 0 else lambda: None)

    def sensed_force(self):
        return self.arm.sensed_force() + self._rng.normal(0, 0.3, 3)

    def capture(self, time):
        return self.cell.capture(self.believed_camera, time)

    def set_stop(self, position):
        """Move the drawer's end stop, as a lock or something that jams does."""
        self.cell.model.jnt_range[self.cell.model.joint(self.part).id, 1] = position

    def toy_in_drawer(self):
        """(3,) metres from the middle of the drawer's floor at its front."""
        place = transform(invert(self.cell.pose_of("drawer")), self.cell.pose_of("toy")[:3, 3])
        return place - self.layout.bodies["drawer"].marks["floor"]

    def close(self):
        self.cell.close()
