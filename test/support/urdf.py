"""The simulated arm as a URDF."""

from scipy.spatial.transform import Rotation


def _origin(position, wxyz):
    angles = Rotation.from_quat([*wxyz[1:], wxyz[0]]).as_euler("xyz")
    return f'<origin xyz="{" ".join(map(str, position))}" rpy="{" ".join(map(str, angles))}"/>'


def urdf_of(model):
    """With the links base_link and tool, and the joints of the MuJoCo model."""
    parts = ['<link name="base_link"/>']
    for index in range(model.body("base").id, model.body("held").id + 1):
        body = model.body(index)
        x, y, z = body.inertia
        inertia = f'<mass value="{body.mass[0]}"/><inertia ixx="{x}" iyy="{y}" izz="{z}" ixy="0" ixz="0" iyz="0"/>'
        parts.append(f'<link name="{body.name}"><inertial>{_origin(body.ipos, body.iquat)}{inertia}</inertial></link>')
        parent = model.body(body.parentid[0]).name.replace("world", "base_link")
        ends = f'<parent link="{parent}"/><child link="{body.name}"/>{_origin(body.pos, body.quat)}'
        if body.jntnum[0]:
            joint = model.joint(body.jntadr[0])
            kind = "continuous" if "wrist_3" in joint.name else "revolute"
            motion = (
                f'<axis xyz="{" ".join(map(str, joint.axis))}"/><limit lower="-7" upper="7" effort="1" velocity="1"/>'
            )
            parts.append(f'<joint name="{joint.name}" type="{kind}">{ends}{motion}</joint>')
        else:
            parts.append(f'<joint name="to_{body.name}" type="fixed">{ends}</joint>')
    return f'<robot name="arm">{"".join(parts)}</robot>'


def joint_names(model):
    return [model.joint(index).name for index in range(model.njnt)]
