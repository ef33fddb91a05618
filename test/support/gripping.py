"""A whole task in one process: the executor and its controller on the simulated arm, with the Robotiq gripper."""

from functools import cache

import numpy as np
from scipy.spatial.transform import Rotation

from kvil_ros.control.contact import ContactDetector
from kvil_ros.control.controller import Controller, Mode
from kvil_ros.control.drivers import Link, facts_of
from kvil_ros.control.kinematics import Kinematics
from kvil_ros.control.scene import Observation
from kvil_ros.control.servo import PositionServo
from kvil_ros.control.settings import ControlSettings
from kvil_ros.execution.executor import TaskExecutor
from kvil_ros.execution.gripper import GRIPPING_SPEED, MOVING_FORCE, MOVING_SPEED
from kvil_ros.geometry.clouds import voxel_means
from kvil_ros.geometry.fit import lengths
from kvil_ros.geometry.rigid import invert, transform
from kvil_ros.perception.detection import Detection
from kvil_ros.perception.planes import Backdrop
from kvil_ros.perception.surveying import survey
from kvil_ros.planning.collision.links import Links
from kvil_ros.sim.drivers import Crisp, Driver, ForwardPosition
from kvil_ros.sim.parts import HIDDEN_GROUP, block, rod
from kvil_ros.sim.robots import STEP
from kvil_ros.sim.urdf import joint_names, urdf_of
from support.rig import AtOnce, command, preset_settings

LATENCY_STEPS = 60  # from an image to its observation
MISCALIBRATION = 0.005, np.radians(1)
UPDATE_STEPS = 25


class Fingers:
    """The simulated gripper as the executor drives it. `commands` are the widths that it was sent to."""

    problem = ""

    def __init__(self, gripper):
        self._gripper, self.commands = gripper, []

    @property
    def width(self):
        return self._gripper.width

    @property
    def busy(self):
        return self._gripper.moving

    def move(self, width, speed=MOVING_SPEED, force=MOVING_FORCE):
        self.commands.append(width)
        self._gripper.move(width, force, speed)

    def grip(self, force):
        self.move(0.0, GRIPPING_SPEED, force)


@cache
def _model():
    from kvil_ros.perception.models.model import load_object_model

    return load_object_model("demo-whole")


class CameraEyes:
    """Perception from rendered pixels."""

    def __init__(self, trial):
        from kvil_ros.perception.tracking.tracker import Tracker

        self._trial, self._tracker, self.model_id = trial, Tracker(_model(), trial.task.objects), _model().id

    def look(self, surveying):
        frame = self._trial.capture(self._trial.time)
        return frame, self._tracker.update(frame)


def _on_geom(geom, rng, count):
    if "mesh" in geom:
        corners = geom["mesh"][0][geom["mesh"][1]]
        areas = lengths(np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]))
        faces = corners[rng.choice(len(areas), count, p=areas / areas.sum())]
        return np.einsum("nc,nci->ni", rng.dirichlet(np.ones(3), count), faces)
    if "fromto" in geom:
        return rod(geom["fromto"][:3], geom["fromto"][3:], geom["size"][0], (0, 0, 0), count // 4).points
    turn = Rotation.from_quat(np.roll(geom["quat"], -1)).as_rotvec()
    return block(geom["pos"], 2 * geom["size"], (0, 0, 0), count, turn).points


def surface_of(body, count=20_000):
    """Dense points of all that can be seen of a body."""
    rng = np.random.default_rng(0)
    geoms = [geom for part in body.parts for geom in part.geoms if geom.get("group") != HIDDEN_GROUP]
    return voxel_means(np.vstack([_on_geom(geom, rng, count) for geom in geoms]), 0.003)


class TrueEyes:
    """The objects are the simulator's truth. The surroundings come from its depth image."""

    model_id = ""

    def __init__(self, trial):
        self._trial = trial
        self._surfaces = {name: surface_of(body) for name, body in trial.layout.bodies.items()}

    def look(self, surveying):
        trial, found = self._trial, {}
        for name, body in trial.layout.bodies.items():
            pose = invert(trial.layout.camera_to_world) @ trial.cell.pose_of(name)
            found[name] = Detection(
                transform(pose, body.points), 1.0, None, lambda p=pose, n=name: transform(p, self._surfaces[n])
            )
        return trial.capture(trial.time) if surveying else None, found


class WholeRig:
    """`eyes` look every `period` steps. Without a `sensor`, the controller feels by its own wrench alone.

    An FR3 runs under its preset and crisp's stand-in. With `positions`, a UR5e runs under its own on stiff servos.

    A moving arm gets a depth image every `survey_steps`. Perception gives one every 200; a test may save the time.
    """

    def __init__(
        self,
        trial,
        eyes=TrueEyes,
        sensor=True,
        period=100,
        survey_steps=200,
        memory_file=None,
        positions=False,
        **settings,
    ):
        if trial.robot == "fr3":
            settings = preset_settings(arm="fr3", gripper="franka_hand") | settings
        elif positions:
            settings, sensor = preset_settings(arm="ur_position") | settings, True
        self.trial, self.eyes, self.fingers = trial, eyes(trial), Fingers(trial.gripper)
        self.controller = controller = Controller(ControlSettings(**settings))
        urdf = urdf_of(trial.arm.model, trial.arm.robot)
        self._kinematics, self._names = (
            Kinematics(urdf, "base_link", "tool0", momenta=not positions),
            joint_names(trial.arm.model),
        )
        controller.joints, controller.contact_detector = (
            self._kinematics.guard,
            ContactDetector(self._kinematics.guard, sensor),
        )
        self.executor = TaskExecutor(controller, AtOnce(), True, self.fingers, memory_file)
        self.executor.links = Links(urdf, "base_link", "tool0")
        driver = ForwardPosition if positions else Crisp if trial.robot == "fr3" else Driver
        self.driver, self.sensing, self.phases = driver(trial.arm), sensor, []
        if driver is Crisp:
            controller.fit_to(facts_of(self.driver.parameters, Link("auto", "", "", reads_target=True)))
        if positions:
            controller.servo = PositionServo(controller.joints, controller.contact_detector)
        self.camera_is_on, self.survey_steps = lambda: True, survey_steps
        self._backdrop = Backdrop()
        self._period, self._steps, self._pending = period, 0, (None, None)

    def _look(self):
        is_awaited = self.controller.mode is not Mode.MOVING or self.controller.waiting
        camera, surveying = self.trial.believed_camera, self._steps % (200 if is_awaited else self.survey_steps) == 0
        frame, found = self.eyes.look(surveying)
        points = {name: transform(camera, one.points) for name, one in found.items()}
        confidence = {name: one.confidence for name, one in found.items()}
        seen = Observation(self.trial.time, points, confidence, self.eyes.model_id)
        return seen, survey(frame, camera, found, self._backdrop) if surveying else None

    def step(self):
        trial, controller, now = self.trial, self.controller, self.trial.time
        controller.sense(now, self._kinematics.state(self._names, trial.arm.angles, trial.arm.rates))
        if self.sensing and self._steps % 2 == 0:
            controller.contact_detector.sense(now, trial.sensed_force().tolist(), in_tool=True)
        if self._steps % self._period == 0:
            self._pending = self._look() if self.camera_is_on() else (None, None)
        elif self._steps % self._period == LATENCY_STEPS and self._pending[0] is not None:
            self.executor.observe(self._pending[0])
            if self._pending[1] is not None:
                self.executor.survey(self._pending[1])
        if (wrench := controller.step(now)) is not None:
            command(self.driver, controller, wrench, isinstance(self.driver, Crisp))
        if self._steps % UPDATE_STEPS == 0:
            self.executor.update()
            self.phases += [self.executor.phase] * (self.executor.phase not in ("", *self.phases[-1:]))
        if self._steps % self.driver.period == 0:
            self.driver.cycle()
        trial.step()
        self._steps += 1

    def run(self, seconds):
        for _ in range(round(seconds / STEP)):
            self.step()

    def start(self, skill):
        self.executor.start(self.executor.planner(skill)())

    def recover(self):
        self.executor.start(self.executor.recovery())

    def path_ahead(self):
        """The places that the fingertips have yet to pass with their load, or in a task of the hand."""
        controller = self.controller
        if controller.waiting or (self.trial.task.slave != "hand" and self.executor.phase != "carry"):
            return np.zeros((0, 3))
        poses = controller.plan.poses[controller.plan.time > controller.progress * controller.plan.time[-1]]
        return transform(poses[::4], np.array([0, 0, controller.settings.gripper_reach]))

    def events(self, kind):
        return [event.text for event in self.executor.events if event.kind == kind]

    def run_until(self, condition=lambda: False, limit=90.0):
        """Or until the goal ends. Returns its cause, if it has."""
        deadline = self.trial.time + limit
        while self.controller.mode is Mode.MOVING and self.trial.time < deadline and not condition():
            self.step()
        return self.controller.outcome and self.controller.outcome.cause
