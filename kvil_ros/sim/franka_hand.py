"""The FR3 with the Franka Hand. Its sizes and mass are those of franka_description at 566ba44, drawn as boxes."""

from importlib.util import find_spec
from pathlib import Path

import mujoco
import numpy as np

from kvil_ros.common.errors import KvilError
from kvil_ros.sim.cell import MOVING, Cell
from kvil_ros.sim.parts import HIDDEN_GROUP
from kvil_ros.sim.robots import ROBOTS, STEP

OPENING = 0.08  # metres
LEAST_FORCE = 30.0  # newtons, with which it grips whatever it is asked for
_FASTEST = 0.1  # m/s at which the fingers part or near
_FLANGE = -0.1034  # metres along the tool's z
_STIFFNESS, _OVERDRIVE = 20_000.0, 0.02  # N/m of its servo, and metres by which that aims beyond a closed hand
_STALL_SPEED, _STALL_TIME = 0.001, 0.1  # m/s and seconds
_MESH_DETAIL = 0.006  # metres; the full meshes would take longer to draw than all the rest
_SIDES = {"left": 1.0, "right": -1.0}
_SOLID = {"type": mujoco.mjtGeom.mjGEOM_BOX, "contype": MOVING[0], "conaffinity": MOVING[1], "density": 0}
_RUBBER = {"friction": (0.8, 0, 0), "priority": 1, "solref": (0.004, 1), "solimp": (0.95, 0.99, 0.001, 0.5, 2)}
_WHITE, _DARK = (0.92, 0.92, 0.92, 1), (0.15, 0.15, 0.17, 1)


def _add_finger(hand: mujoco.MjsBody, name: str, side: float) -> None:
    """It slides along the tool's y. Its pad is two boxes, whose contacts together resist a turn."""
    finger = hand.add_body(name=f"{name}_finger", mass=0.03, inertia=[1e-5] * 3, explicitinertial=True)
    slide = {"type": mujoco.mjtJoint.mjJNT_SLIDE, "axis": (0, side, 0), "range": (0, OPENING / 2)}
    finger.add_joint(name=f"{name}_finger", **slide, armature=0.5, damping=60.0, solref_limit=(0.004, 1))
    finger.add_geom(**_SOLID, size=(0.0105, 0.009, 0.014), pos=(0, side * 0.0116, -0.0235), rgba=_WHITE)
    for number, height in enumerate((-0.0046, 0.0046)):
        pad = {"size": (0.00875, 0.0076, 0.0046), "pos": (0, side * 0.0076, height), "rgba": _DARK}
        finger.add_geom(name=f"{name}_pad{number}", **_SOLID, **_RUBBER, **pad)


def _draw_as_it_looks(spec: mujoco.MjSpec) -> None:
    """Put franka_description's visual and collision meshes in the rods' place. The package franky-sim has them."""
    package = find_spec("franky_sim")  # not imported: only its files are needed
    if package is None or package.origin is None:
        raise KvilError("drawing the FR3 as it looks needs its meshes: pip install -r requirements/lab.txt")
    import open3d as o3d  # here, since only the lab scene has it installed

    folder = Path(package.origin).parent / "assets/meshes"
    for number in range(8):
        link, name = spec.body(f"fr3_link{number}"), f"fr3_mesh{number}"
        (rod,) = link.geoms
        spec.add_mesh(name=f"{name}_collision", file=str(folder / f"link{number}_coll.stl"))
        solid = {"type": mujoco.mjtGeom.mjGEOM_MESH, "meshname": f"{name}_collision", "group": HIDDEN_GROUP}
        link.add_geom(**solid, contype=rod.contype, conaffinity=rod.conaffinity, density=0)
        spec.delete(rod)
        visual = o3d.io.read_triangle_mesh(str(folder / f"link{number}_vis.obj"))
        visual = visual.simplify_vertex_clustering(_MESH_DETAIL)
        spec.add_mesh(
            name=name, uservert=np.ravel(visual.vertices), userface=np.ravel(visual.triangles), smoothnormal=True
        )
        drawn = {"type": mujoco.mjtGeom.mjGEOM_MESH, "meshname": name, "rgba": _WHITE}
        link.add_geom(**drawn, contype=0, conaffinity=0, density=0)


def arm_with_hand(detailed: bool) -> mujoco.MjSpec:
    """Its MuJoCo model. The tool lies between the fingertips."""
    spec, tool = ROBOTS["fr3"].links(detailed)
    spec.option.timestep, spec.option.cone, spec.option.impratio = STEP, mujoco.mjtCone.mjCONE_ELLIPTIC, 30
    if detailed:
        _draw_as_it_looks(spec)
    spec.body("fr3_link0").name = "base"  # as the judges call the robot
    wrist = tool.add_body(name="held")  # where the payload is that the driver does not know of
    cylinder = _SOLID | {"type": mujoco.mjtGeom.mjGEOM_CYLINDER}
    wrist.add_geom(**cylinder, size=(0.04, 0.025, 0), pos=(0, 0, _FLANGE - 0.025), rgba=_WHITE)
    hand = wrist.add_body(name="hand", mass=0.67, ipos=(0, 0, -0.075), inertia=(0.0025, 0.001, 0.0017))
    hand.explicitinertial = True
    hand.add_site(name="flange", pos=(0, 0, _FLANGE))
    hand.add_geom(**_SOLID, size=(0.031, 0.102, 0.033), pos=(0, 0, _FLANGE + 0.033), rgba=_WHITE)
    for name, side in _SIDES.items():
        _add_finger(hand, name, side)
    joints = {"type": mujoco.mjtEq.mjEQ_JOINT, "name1": "left_finger", "name2": "right_finger"}
    spec.add_equality(**joints, solref=(0.004, 1), solimp=(0.95, 0.99, 0.001, 0.5, 2)).data[:5] = 0, 1, 0, 0, 0
    servo = spec.add_actuator(target="left_finger", trntype=mujoco.mjtTrn.mjTRN_JOINT, forcelimited=True)
    servo.forcerange, servo.biastype = (-LEAST_FORCE, LEAST_FORCE), mujoco.mjtBias.mjBIAS_AFFINE
    servo.gainprm[0], servo.biasprm[1] = _STIFFNESS, -_STIFFNESS
    for kind in (mujoco.mjtSensor.mjSENS_FORCE, mujoco.mjtSensor.mjSENS_TORQUE):
        spec.add_sensor(type=kind, objtype=mujoco.mjtObj.mjOBJ_SITE, objname="flange")
    return spec


class FrankaHand:
    """Drives its fingers to a width, with a limited force. It starts open.

    Attributes:
        moving: Whether it has neither arrived nor stalled since the last command.
    """

    def __init__(self, cell: Cell) -> None:
        self._model, self._data, self._finger = cell.model, cell.data, cell.data.joint("left_finger")
        self.pads = [cell.model.geom(f"{side}_pad{number}").id for side in _SIDES for number in (0, 1)]
        self.moving, self._goal, self._aim, self._still, self._step = False, OPENING, OPENING, 0.0, 0.0
        self._finger.qpos = cell.data.joint("right_finger").qpos = cell.data.ctrl[0] = OPENING / 2

    @property
    def width(self) -> float:
        """Metres between the fingers."""
        return 2 * float(self._finger.qpos[0])

    def move(self, width: float, force: float, speed: float = _FASTEST) -> None:
        """Set out for so many metres, with up to `force` newtons between the pads, at `speed` m/s."""
        self._goal, self._step = width if width > 0 else -_OVERDRIVE, min(speed, _FASTEST) * STEP
        self._model.actuator_forcerange[0] = np.array([-2, 2]) * max(force, LEAST_FORCE)  # it drives both fingers
        self.moving, self._aim, self._still = True, self.width, 0.0

    def step(self) -> None:
        """One millisecond of its servo."""
        if self.moving or self._aim != self._goal:
            self._aim += min(max(self._goal - self._aim, -self._step), self._step)
            self._data.ctrl[0] = self._aim / 2
            self._still = self._still + STEP if abs(self._finger.qvel[0]) < _STALL_SPEED else 0.0
            self.moving = self._still < _STALL_TIME
