"""A scripted person who shows a whole task: the hand comes, closes, does the task, opens and leaves."""

from collections.abc import Iterator
from contextlib import closing
from copy import deepcopy
from dataclasses import dataclass

import numpy as np

from kvil_ros.geometry.rigid import invert, pose_from, transform
from kvil_ros.recordings.frame import Frame
from kvil_ros.sim.cell import Cell
from kvil_ros.sim.demonstrations import FIRST_STAMP, RATE, ease
from kvil_ros.sim.hand import FIST, OPEN, PINCH, POINTING, hand
from kvil_ros.sim.layout import stream
from kvil_ros.sim.parts import Body
from kvil_ros.sim.performance import Cue, Performance
from kvil_ros.sim.props import box_and_tissue, rests
from kvil_ros.sim.whole.tasks import WHOLE_TASKS, Setting, draw_setting, prop
from kvil_ros.tracks import HAND, Tracks

_POSTURES = 4  # in which a closing hand is drawn
_IDLE, _REACHING, _CLOSING = 0.2, 0.6, 0.3  # seconds
_REACH = np.array([0.1, 0, 0.04])  # metres in the hand's frame, from where it comes
_GRASPING = [6, 7, 8, 10, 11, 12, 5, 9]  # the landmarks that lie round what is held
_OUT_OF_SIGHT = pose_from(None, (0, 0, -1))


@dataclass(frozen=True)
class WholeDemonstration:
    """What is where at each of `time`.

    Attributes:
        poses: Per thing that moves, the hand too, (T, 4, 4) in the world.
        hands: The hand's postures, from open to closed.
        postures: (T,), which of them it has.
    """

    setting: Setting
    time: np.ndarray
    poses: dict[str, np.ndarray]
    hands: list[Body]
    postures: np.ndarray
    seed: int

    def frames(self) -> Iterator[Frame]:
        """What the camera sees, rendered one by one."""
        bodies, standing = dict(self.setting.bodies), dict(self.setting.poses)
        if "tissue" in self.poses:
            bodies["tissue_box"], bodies["tissue"] = box_and_tissue(bodies["tissue_box"])
        for name, (body, pose) in rests(bodies, standing).items():
            bodies[name], standing[name] = body, pose
        bodies |= {f"hand{number}": posture for number, posture in enumerate(self.hands)}
        with closing(Cell(bodies, self.setting.clutter, stream("look", self.seed))) as cell:
            for index, time in enumerate(self.time):
                poses = standing | {name: own[index] for name, own in self.poses.items()}
                poses[f"hand{self.postures[index]}"] = poses[HAND]
                for name in bodies:
                    cell.place(name, poses.get(name, _OUT_OF_SIGHT))
                yield cell.capture(self.setting.camera_to_world, FIRST_STAMP + time)

    def true_tracks(self) -> Tracks:
        """In the camera's frame."""
        shapes = {name: body.points for name, body in self.setting.bodies.items()}
        shapes[HAND] = np.array([posture.points for posture in self.hands])[self.postures]
        poses = {name: np.tile(pose, (len(self.time), 1, 1)) for name, pose in self.setting.poses.items()} | self.poses
        to_camera = invert(self.setting.camera_to_world)
        return Tracks(self.time, {name: transform(to_camera @ poses[name], shape) for name, shape in shapes.items()})


def _hands(rng: np.random.Generator, first: tuple, last: tuple, left: bool) -> list[Body]:
    return [hand(deepcopy(rng), left, tuple(curls)) for curls in np.linspace(first, last, _POSTURES)]


def _postures(closed: np.ndarray) -> np.ndarray:
    return np.rint(closed.clip(0, 1) * (_POSTURES - 1)).astype(int)


def _carrying(setting: Setting, style: float, rng: np.random.Generator) -> WholeDemonstration:
    task, hands = setting.task, _hands(rng, OPEN, FIST, left=True)
    master, slave = (setting.bodies[name] for name in task.objects)
    to_world = setting.poses[task.master]
    show = Performance(invert(to_world) @ setting.poses[task.slave], slave.marks[task.point], rng)
    task.script(show, Cue(master, slave, style))

    lead = _IDLE + _REACHING + _CLOSING
    time = np.arange(-lead, show.seconds + lead, 1 / RATE)
    outside = np.maximum(-time, time - show.seconds)  # seconds from the carrying
    poses = to_world @ show.poses(time)
    grip = pose_from(task.hand, slave.marks["grip"] - task.hand @ hands[-1].points[_GRASPING].mean(0))
    away = pose_from(None, np.outer(ease((outside - _CLOSING) / _REACHING), _REACH))
    moving, postures = {task.slave: poses, HAND: poses @ grip @ away}, _postures(1 - outside / _CLOSING)
    return WholeDemonstration(setting, time + lead, moving, hands, postures, int(rng.integers(2**31)))


def _by_hand(setting: Setting, style: float, rng: np.random.Generator) -> WholeDemonstration:
    task, pinches = setting.task, setting.task.point == "pinch"
    hands = _hands(rng, OPEN if pinches else POINTING, PINCH if pinches else POINTING, left=False)
    master, to_world = setting.bodies[task.master], setting.poses[task.master]
    point = hands[-1].points[[4, 8] if pinches else [8]].mean(0)
    first = task.start + rng.uniform(-1, 1, 3) * (0.02, 0.06, 0.02) + (0, 0, master.points[:, 2].max())
    show = Performance(pose_from(task.hand, first - task.hand @ point), point, rng)
    task.script(show, Cue(master, hands[-1], style))

    time = np.arange(-2 * _IDLE, show.seconds + _IDLE, 1 / RATE)
    moving, closed = {HAND: to_world @ show.poses(time)}, (time - show.closes_at) / _CLOSING
    if pinches:
        pinched = moving[HAND][np.searchsorted(time, show.closes_at + _CLOSING)]
        moving["tissue"] = np.where(closed[:, None, None] > 1, moving[HAND] @ invert(pinched) @ to_world, to_world)
    return WholeDemonstration(setting, time - time[0], moving, hands, _postures(closed), int(rng.integers(2**31)))


def whole_demonstrations(task_name: str, count: int, seed: int) -> list[WholeDemonstration]:
    """Styles cover their range, and the master is another one each time."""
    task, rng = WHOLE_TASKS[task_name], stream("whole demonstration", task_name, count, seed)
    styles = rng.permutation(np.linspace(-1, 1, count)) if count > 1 else np.zeros(1)
    slave = None if task.varies or task.slave == HAND else prop(task.slave, rng)
    perform = _by_hand if task.slave == HAND else _carrying
    return [perform(draw_setting(task, rng, slave), style, rng) for style in styles]
