"""Pour from a kettle into a cup. Beads stand for the water."""

from itertools import product

import mujoco
import numpy as np

from kvil_ros.geometry.fit import lengths
from kvil_ros.geometry.rigid import pose_from, rotation_between, transform, unit
from kvil_ros.sim.parts import Body, Part, attach, turn, wxyz
from kvil_ros.sim.props import BEAD, CHANNEL, add_loose, hidden
from kvil_ros.sim.tasks.judge import UPRIGHT, Check, Judge
from kvil_ros.sim.tasks.performance import THUMB_UP, UP, Cue, Performance
from kvil_ros.sim.tasks.task import Goal, Task, degrees_between, near

BEADS, _BEAD_RADIUS, _BEAD_GRAMS = 10, 0.0035, 1.0
_ROLLING_DRAG = 2e-7  # N m s, with which beads leave the spout at about 0.1 m/s
POURING_TILT = (30.0, 80.0)  # degrees


def _script(show: Performance, cue: Cue) -> None:
    """Carry the kettle level, tip it about its spout, and put it back."""
    over = show.aim(cue.master.marks["rim"] + (-0.03, 0, 0.05))
    show.to(show.place + 0.07 * UP, 0.7)
    show.to(over + 0.03 * UP, 1.1, np.eye(3), early=0.35)
    show.to(over, 1.3, turn("y", -81 - 9 * cue.style))
    show.wait(1.5)
    show.to(over + 0.03 * UP, 1.2, np.eye(3))
    show.put_back(0.07)


class Pouring(Judge):
    """The beads are in the cup, and the kettle stands on the table."""

    def verdict(self) -> Check:
        """The task's conditions."""
        radius, _, height = self._bodies["cup"].marks["rim"]
        beads = np.array([self._in("cup", f"bead{number}") for number in range(BEADS)])
        is_off_the_table = beads[:, 2] > _BEAD_RADIUS + 0.0015  # a cup's floor is thicker than that
        inside = (lengths(beads[:, :2]) < radius) & (beads[:, 2] < height) & is_off_the_table
        errors = {"beads outside the cup (%)": (float(100 - 100 * inside.sum() / BEADS), 10.0)}
        beads_left = (f"bead{number}" for number in range(BEADS))
        errors |= self._left_on("kettle", "world", *beads_left)
        return errors | {"kettle's tilt (degrees)": (self._tilt("kettle"), UPRIGHT)}

    def can_be_finished(self) -> bool:
        """Also, no more beads lie on the table than may."""
        spilled = sum(bool(self._touches(f"bead{number}") & {"world", "floor"}) for number in range(BEADS))
        return spilled <= BEADS // 10 and super().can_be_finished()


def _add_beads(
    spec: mujoco.MjSpec, bodies: dict[str, Body], poses: dict[str, np.ndarray], _: np.random.Generator
) -> None:
    """In a row, in a channel that leads from the kettle's floor through its spout."""
    kettle, pose = bodies["kettle"], poses["kettle"]
    root, end = np.reshape(kettle.parts[2].geoms[0]["fromto"], (2, 3))
    along, bore, wall = unit(end - root), _BEAD_RADIUS + 0.0008, 0.004
    first, length = root - 0.035 * along, float(np.linalg.norm(end - root)) + 0.035 + 0.007
    tube = pose_from(rotation_between(np.array([0, 0, 1.0]), along), first)
    sides: list[tuple] = [((0, 0, -wall / 2), (2 * bore, 2 * bore, wall))]
    for axis, way in product(np.eye(3)[:2], (-1, 1)):
        size = np.where(axis, wall, (2 * bore, 2 * bore, length))
        sides.append((way * axis * (bore + wall / 2) + (0, 0, length / 2), size))
    for centre, size in sides:
        shape = {"pos": transform(tube, np.array(centre)), "size": np.divide(size, 2), "quat": wxyz(tube)}
        side = Part([{"type": mujoco.mjtGeom.mjGEOM_BOX, **shape}], np.zeros((0, 3)), (0, 0, 0))
        attach(spec, spec.body("kettle"), Body([hidden(side)]), CHANNEL)
    for number in range(BEADS):
        place = transform(pose @ tube, np.array([0, 0, (2.02 * number + 1) * _BEAD_RADIUS]))
        add_loose(spec, f"bead{number}", pose_from(None, place)).add_geom(
            size=(_BEAD_RADIUS, 0, 0),
            mass=_BEAD_GRAMS / 1000,
            rgba=(0.1, 0.35, 0.95, 1),
            contype=BEAD[0],
            conaffinity=BEAD[1],
            solref=(0.003, 1),
            friction=(0.3, 0, 0),
            priority=1,
        )


def _slow_beads(model: mujoco.MjModel) -> None:
    """Damp their spin alone, which a joint's one number cannot."""
    for number in range(BEADS):
        first = model.body(f"bead{number}").dofadr[0] + 3
        model.dof_damping[first : first + 3] = _ROLLING_DRAG


def _check_tilt(slave: Body, pose: np.ndarray) -> Check:
    up, (least, most) = pose[:3, 2], POURING_TILT
    tilt = float(np.degrees(np.arctan2(-up[0], up[2])))
    return {
        f"tilt from {(least + most) / 2:g} degrees": (abs(tilt - (least + most) / 2), (most - least) / 2),
        "sideways lean (degrees)": (abs(90 - degrees_between(up, (0, 1, 0))), 15.0),
    }


POUR = Task(
    "cup",
    "kettle",
    "spout",
    _script,
    Pouring,
    start=(0.27, 0, 0),
    hand=THUMB_UP,
    in_gripper=Goal(
        "spout",
        near("rim", -0.02, 0, 0.04),
        lambda style: turn("y", -float(np.interp(style, (-1, 1), POURING_TILT))),
        np.eye(3),
        start=(0.13, 0.0, 0.1),
        check=_check_tilt,
    ),
    any_side=1.2,  # the handle stays out of the way
    populate=_add_beads,
    tune=_slow_beads,
)
