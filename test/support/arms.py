"""The controller with a preset's settings on that preset's stand-in, in one process."""

from collections import deque
from dataclasses import fields

import numpy as np

from kvil_ros.control.contact import ContactDetector
from kvil_ros.control.drivers import Link, facts_of
from kvil_ros.control.kinematics import Kinematics
from kvil_ros.control.servo import PositionServo
from kvil_ros.control.settings import ControlSettings
from kvil_ros.control.speedometer import Speedometer
from kvil_ros.geometry.fit import lengths
from kvil_ros.ros.bringup import graph
from kvil_ros.ros.nodes.simulator.stand_ins import BRING_UPS
from kvil_ros.ros.plumbing.parameters import ControllerParameters
from kvil_ros.sim.drivers import Driver, FziCompliance
from kvil_ros.sim.in_gripper import HeldTrial
from kvil_ros.sim.urdf import joint_names, urdf_of
from support.rig import Rig


def _with_servo(rig, has_sensor):
    """`rig.sensed` gives the sensor's force, and may be replaced."""
    controller, read = rig.controller, rig.wire
    controller.contact_detector = detector = ContactDetector(controller.joints, has_sensor)
    controller.servo, rig.sensed = PositionServo(controller.joints, detector), lambda: rig.driver.sensed_wrench()[:3]

    def wire(state):
        if has_sensor and (force := rig.sensed()) is not None:
            detector.sense(rig.trial.time, force.tolist(), in_tool=True)
        return read(state)

    rig.wire = wire


def rig_of(preset="generic", task="pour", seed=0, driver=None, told=None, edit_urdf=lambda urdf: urdf, **settings):
    """At rest, and ready for a goal. `told` changes the driver's parameters."""
    values, bring_up = graph.nodes("robot", {"arm": preset, "side": "arm"})[0].parameters | settings, BRING_UPS[preset]
    own, gains = (
        kind(**{field.name: values[field.name] for field in fields(kind) if field.name in values})
        for kind in (ControllerParameters, ControlSettings)
    )
    rig = Rig(HeldTrial(task, seed, robot=bring_up.robot), gains)
    arm = rig.trial.arm
    rig.driver, rig.sends_target = (driver or bring_up.driver)(arm), own.target_topic != "kvil/target_pose"
    rig.driver.parameters |= told or {}
    if isinstance(rig.driver, FziCompliance):
        rig.driver.take_wrench = lambda wrench: None
    link = Link(own.wrench_frame, own.base_frame, own.tool_frame, reads_target=rig.sends_target)
    rig.controller.fit_to(facts_of(rig.driver.parameters, link))
    if own.state_source == "joints":
        kinematics, names = (
            Kinematics(edit_urdf(urdf_of(arm.model, arm.robot)), "base_link", "tool0"),
            joint_names(arm.model),
        )
        rig.controller.joints = kinematics.guard
        rig.wire = lambda _: kinematics.state(names, arm.angles, arm.rates)
        if own.position_topic:
            _with_servo(rig, bool(own.force_topic))
    elif not own.twist_topic:
        speedometer = Speedometer()
        rig.wire = lambda state: state[:7] + speedometer.twist(rig.trial.time, state[:7])
    rig.run(0.2)
    return rig


class Mistaken(Driver):
    """Applies `mistake`, a (6, 6) matrix or a function of the arm that gives one, `delay` steps late."""

    def __init__(self, arm, mistake=None, delay=0):
        super().__init__(arm)
        self.mistake, self._queue = np.eye(6) if mistake is None else mistake, deque([np.zeros(6)] * delay)

    def cycle(self):
        self._queue.append(self.wrench)
        self.arm.wrench = (self.mistake(self.arm) if callable(self.mistake) else self.mistake) @ self._queue.popleft()


def turned(rotation):
    return np.kron(np.eye(2), rotation)


def follow(rig, skill, afterwards=1.0, limit=12.0, each_step=lambda: None):
    """Run a goal and its driver check. Returns the wrenches with feedback, and how far the tool left the plan."""
    controller, wrenches, places = rig.controller, [], []
    rig.executor.start(job := rig.executor.planner(skill)())
    end = rig.trial.time + limit
    while rig.trial.time < end:
        each_step()
        if (wrench := rig.step()) is not None and controller.mode != "limp":
            wrenches.append(wrench)
        places.append(rig.trial.arm.state()[:3])
        end = end if controller.mode == "moving" else min(end, rig.trial.time + afterwards)
    path = job.plan.segments[0].plan.poses[:, :3, 3]
    return np.array(wrenches), lengths(np.array(places)[::10, None] - path).min(1).max()


def assert_within_limits(wrenches, settings=ControlSettings()):  # noqa: B008
    wrenches = np.reshape(wrenches, (-1, 2, 3))
    assert (lengths(wrenches).max(0) <= np.add((settings.max_force, settings.max_torque), 1e-9)).all()
    rates = 1000 * lengths(np.diff(wrenches, axis=0)).max(0)
    assert (rates <= np.add((settings.max_force_rate, settings.max_torque_rate), 1e-3)).all()
