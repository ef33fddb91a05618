"""What goes wrong on a lab's bad day. A person's hand is a spring of limited force, and what enters is rigid."""

from collections.abc import Callable, Iterator

import numpy as np

from kvil_ros.geometry.fit import lengths
from kvil_ros.geometry.rigid import pose_from, rotation_between, rotation_vector_of, transform, unit
from kvil_ros.sim.layout import stream
from kvil_ros.sim.on_table import OUTSIDE, TableTrial
from kvil_ros.sim.robots import STEP
from kvil_ros.sim.tasks.performance import ease

Script = Iterator[None]  # yields once for each step of the physics

_UP = np.array([0, 0, 1.0])
_HAND_FORCE, _HAND_RATE = 12.0, 25.0  # newtons beyond an object's weight, and rad/s of the spring that leads it
_ENTERING_SPEED, _ENTERING_FROM = 0.5, 0.5  # m/s, and metres
_KEPT_FROM_THE_ROBOT = 0.05  # metres: nobody runs a thing into it
_LOOKS = 20  # steps between two checks of that


def _wait(seconds: float) -> Script:
    for _ in range(round(seconds / STEP)):
        yield


class Disturber:
    """Disturbs a trial that was made `with_props`. Each public method is a script, which the trial steps.

    Attributes:
        path: Gives the (T, 3) places that the gripper's fingertips have yet to pass, for something to get in the way.
        camera_is_on: Whoever takes images must heed it.
    """

    def __init__(self, trial: TableTrial, seed: int) -> None:
        self._trial, self._rng, self._task = trial, stream("disturbance", seed), trial.task
        self.path: Callable[[], np.ndarray] = lambda: np.zeros((0, 3))
        self.camera_is_on = True

    def _points(self, name: str) -> np.ndarray:
        return transform(self._trial.cell.pose_of(name), self._trial.layout.bodies[name].points)

    def _robot(self) -> np.ndarray:
        """(P, 3) points along the gripper's axis, and on its load."""
        axis = transform(self._trial.arm.tool_to_world, np.outer(np.linspace(-0.1, 0.17, 10), _UP))
        sides = np.vstack([axis + 0.05 * side for side in np.vstack([np.eye(3), -np.eye(3)])])
        return np.vstack([sides, *(self._points(name) for name in self._task.objects[1:])])

    def _lead(self, name: str, shift: np.ndarray, seconds: float, lift: float = 0.0, then_rests: bool = True) -> Script:
        """Take an object by (3,) metres, raised by `lift` on the way."""
        model, data = self._trial.cell.model, self._trial.cell.data
        body, start = model.body(name), self._trial.cell.pose_of(name)
        mass, speeds = float(body.subtreemass[0]), data.qvel[body.dofadr[0] : body.dofadr[0] + 6]
        for step in range(round((seconds + 0.3 * then_rests) / STEP)):
            share = min(step * STEP / seconds, 1.0)
            wanted = start[:3, 3] + float(ease(np.array(share))) * shift + lift * np.sin(np.pi * share) * _UP
            axes = data.xmat[body.id].reshape(3, 3)
            force = mass * (_HAND_RATE**2 * (wanted - data.xpos[body.id]) - 2 * _HAND_RATE * speeds[:3])
            force *= min(1.0, _HAND_FORCE / (lengths(force) + 1e-9))
            turn = _HAND_RATE**2 * rotation_vector_of(start[:3, :3] @ axes.T) - 2 * _HAND_RATE * axes @ speeds[3:]
            data.xfrc_applied[body.id] = *(force + 0.95 * 9.81 * mass * _UP), *(body.inertia[0] * turn)
            self._trial.judge.excuse(name)
            yield
        data.xfrc_applied[body.id] = 0
        for _ in _wait(0.2 * then_rests):
            self._trial.judge.excuse(name)
            yield

    def _roomiest(self, shifts: np.ndarray) -> np.ndarray:
        """The first of (N, 3) shifts of the target after which it stands on the table and clear of all else."""
        trial, target = self._trial, self._points(self._task.master)[::5]
        others = [
            pose[:3, 3] + 0.07 * side for pose in trial.layout.clutter for side in np.vstack([np.eye(3), -np.eye(3)])
        ]
        for name in self._task.objects[1:]:
            others += list(transform(trial.layout.poses[name], trial.layout.bodies[name].points[::5]))
        flat = np.reshape([*others, OUTSIDE], (-1, 3))[:, :2]
        gaps = np.array([lengths((target + shift)[:, None, :2] - flat).min() for shift in shifts])
        gaps *= [trial.is_on_the_table(target + shift) for shift in shifts]
        return shifts[np.minimum(gaps, 0.06).argmax()]

    def move_target(self) -> Script:
        """Slide it by 4 to 10 cm."""
        headings, sizes = self._rng.uniform(0, 2 * np.pi, 20), self._rng.uniform(0.04, 0.1, (20, 1))
        shift = self._roomiest(sizes * np.c_[np.cos(headings), np.sin(headings), np.zeros(20)])
        yield from self._lead(self._task.master, shift, 0.6)

    def remove_target(self) -> Script:
        """Carry it out of the camera's view, on its side of the table, and carefully at first."""
        yield from self._lead(self._task.master, np.array([0.02, -0.1, 0]), 0.7, then_rests=False)
        yield from self._lead(self._task.master, np.array([0.1, -0.65, 0]), 1.6, lift=0.15)

    def _bring(self, name: str, pose: np.ndarray, side: np.ndarray, outline: np.ndarray) -> Script:
        """A prop with a (P, 3) outline, to a (4, 4) pose from a (3,) direction. It stops short of the robot."""
        for step, distance in enumerate(np.arange(_ENTERING_FROM, 0, -_ENTERING_SPEED * STEP)):
            now = pose_from(None, distance * side) @ pose
            if (
                step % _LOOKS == 0
                and lengths(transform(now, outline)[:, None] - self._robot()).min() < _KEPT_FROM_THE_ROBOT
            ):
                break
            self._trial.cell.place(name, now)
            yield

    def _take_away(self, name: str, side: np.ndarray) -> Script:
        pose = self._trial.cell.pose_of(name)
        for distance in np.arange(0, _ENTERING_FROM, _ENTERING_SPEED * STEP):
            self._trial.cell.place(name, pose_from(None, distance * side) @ pose)
            yield
        self._trial.cell.place(name, pose_from(None, OUTSIDE))

    def _free_places(self, places: np.ndarray, outline: np.ndarray, others: np.ndarray, gap: float) -> np.ndarray:
        return places[[lengths((outline + place)[:, None] - others).min() > gap for place in places]]

    def obstruct(self) -> Script:
        """Put a bottle into the path ahead, as soon as there is room for it. One that stands may stay."""
        outline, side = self._trial.layout.fixtures["intruder"][0].points[::3], np.array([1.0, 0, 0])
        height, places = outline[:, 2].max(), np.zeros((0, 3))
        while not len(places):
            yield from _wait(0.1)
            places = self.path() - 0.7 * height * _UP
            places[:, 2] *= places[:, 2] > 0.03  # it stands, if it reaches the path from there
            places = self._free_places(places, outline, self._points(self._task.master)[::3], 0.03)
            places = self._free_places(places, outline, self._robot()[::3], 2 * _KEPT_FROM_THE_ROBOT)
        place = places[self._rng.integers(len(places) // 2, len(places))]  # far enough ahead to be there first
        yield from self._bring("intruder", pose_from(None, place), side, outline)
        if place[2] > 0 or self._rng.random() < 0.5:
            yield from _wait(self._rng.uniform(2, 4))
            yield from self._take_away("intruder", side)

    def take_its_place(self) -> Script:
        """Put the bottle where the moved object stood, once that has left."""
        outline, place = (
            self._trial.layout.fixtures["intruder"][0].points[::3],
            self._trial.layout.poses[self._task.slave][:3, 3],
        )
        while not len(self._free_places(place[None], outline, self._robot()[::3], _KEPT_FROM_THE_ROBOT)):
            yield from _wait(0.1)
        yield from self._bring("intruder", pose_from(None, place), np.array([0, 1.0, 0]), outline)

    def cover_target(self) -> Script:
        """Hold a hand between the camera and the target for 2 to 4 s."""
        target, camera = self._points(self._task.master), self._trial.layout.camera_to_world
        towards, side = unit(camera[:3, 3] - target.mean(0)), -camera[:3, 0]
        palm = target.mean(0) + (lengths(target - target.mean(0)).max() + 0.15) * towards
        back = rotation_between(_UP, towards)
        pose = pose_from(rotation_between(back[:, 0], side) @ back, palm + 0.07 * side)
        yield from self._bring("visitor", pose, side, self._trial.layout.fixtures["visitor"][0].points)
        yield from _wait(self._rng.uniform(2, 4))
        yield from self._take_away("visitor", side)

    def loosen_grip(self) -> Script:
        """The pads lose their friction for up to a quarter of a second, as soon as they grip."""
        model, load = self._trial.cell.model, self._trial.gauge.load
        while self._trial.gripper.moving or not self._trial.judge.is_gripped(load):
            yield from _wait(0.05)
        pads = self._trial.gripper.pads
        friction = model.geom_friction[pads].copy()
        model.geom_friction[pads] = 0.005 * friction
        yield from _wait(self._rng.uniform(0.05, 0.25))
        model.geom_friction[pads] = friction

    def cut_camera(self) -> Script:
        """No images for 1 to 5 s."""
        self.camera_is_on = False
        yield from _wait(self._rng.uniform(1, 5))
        self.camera_is_on = True
