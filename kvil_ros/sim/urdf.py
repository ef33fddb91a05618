"""A simulated arm as the URDF that its driver would publish."""

from collections.abc import Iterable
from xml.sax.saxutils import quoteattr

import mujoco
import numpy as np
from scipy.spatial.transform import Rotation

from kvil_ros.common.errors import without_warnings
from kvil_ros.sim.parts import HIDDEN_GROUP
from kvil_ros.sim.robots import Robot


def _words(numbers: Iterable[float]) -> str:
    return " ".join(map(str, numbers))


def _origin(position: np.ndarray, wxyz: np.ndarray) -> str:
    with without_warnings():  # any of the angles at a gimbal lock will do
        angles = Rotation.from_quat([*wxyz[1:], wxyz[0]]).as_euler("xyz")
    return f'<origin xyz="{_words(position)}" rpy="{_words(angles)}"/>'


def _file_of(model: mujoco.MjModel, mesh: int) -> str:
    """The path that a mesh was read from, or ""."""
    start = model.mesh_pathadr[mesh]
    return "" if start < 0 else str(model.paths[start:].partition(b"\0")[0].decode())


def _collisions(model: mujoco.MjModel, body: int) -> str:
    """Its capsules, its cylinders, and its hidden meshes that have a file.

    A URDF has no capsule, so that is a cylinder and two spheres.
    """
    shapes = []
    for geom in map(model.geom, np.flatnonzero(model.geom_bodyid == body)):
        kind, (radius, half, _) = mujoco.mjtGeom(int(geom.type[0])), geom.size
        if kind in (mujoco.mjtGeom.mjGEOM_CAPSULE, mujoco.mjtGeom.mjGEOM_CYLINDER):
            shapes.append((geom.pos, geom.quat, f'<cylinder radius="{radius}" length="{2 * half}"/>'))
        if (
            kind == mujoco.mjtGeom.mjGEOM_MESH
            and geom.group[0] == HIDDEN_GROUP
            and (file := _file_of(model, geom.dataid[0]))
        ):
            shapes.append((np.zeros(3), np.array([1.0, 0, 0, 0]), f"<mesh filename={quoteattr(f'file://{file}')}/>"))
        if kind == mujoco.mjtGeom.mjGEOM_CAPSULE:
            end = Rotation.from_quat(np.roll(geom.quat, -1)).apply((0, 0, half))
            shapes += [(geom.pos + side * end, geom.quat, f'<sphere radius="{radius}"/>') for side in (-1, 1)]
    return "".join(f"<collision>{_origin(*pose)}<geometry>{shape}</geometry></collision>" for *pose, shape in shapes)


def urdf_of(model: mujoco.MjModel, robot: Robot, base: str = "base_link", tool: str = "tool0") -> str:
    """Of the MuJoCo `model` of a cell with this robot. Its world is the link `base`, and its tool the link `tool`."""

    def link(index: int) -> str:
        name = model.body(index).name
        return {"world": base, "tool": tool, base: f"{base}_body"}.get(name) or name

    parts = [f'<link name="{base}"/>']
    for index in range(model.body("held").rootid[0], model.body("held").id + 1):
        body = model.body(index)
        x, y, z = body.inertia
        inertia = f'<mass value="{body.mass[0]}"/><inertia ixx="{x}" iyy="{y}" izz="{z}" ixy="0" ixz="0" iyz="0"/>'
        inertial = f"<inertial>{_origin(body.ipos, body.iquat)}{inertia}</inertial>"
        parts.append(f'<link name="{link(index)}">{inertial}{_collisions(model, index)}</link>')
        ends = f'<parent link="{link(body.parentid[0])}"/><child link="{link(index)}"/>{_origin(body.pos, body.quat)}'
        if not body.jntnum[0]:
            parts.append(f'<joint name="to_{link(index)}" type="fixed">{ends}</joint>')
            continue
        joint = model.joint(body.jntadr[0])
        (lower, upper), effort, speed = joint.range, robot.max_torques[joint.id], robot.max_speeds[joint.id]
        limits = f'<limit lower="{lower}" upper="{upper}" effort="{effort}" velocity="{speed}"/>'
        parts.append(
            f'<joint name="{joint.name}" type="revolute">{ends}<axis xyz="{_words(joint.axis)}"/>{limits}</joint>'
        )
    return f'<robot name="arm">{"".join(parts)}</robot>'


def joint_names(model: mujoco.MjModel) -> list[str]:
    """From the base to the tool."""
    return [model.joint(index).name for index in np.flatnonzero(model.jnt_bodyid <= model.body("tool").id)]
