"""The controller as the node and the simulator run it: the control law, and the checks around every step.

A fault either stops the arm and holds it, or, when its state or the feedback cannot be trusted, sends zero.
"""

import math
import struct
from dataclasses import dataclass, field, replace
from enum import Enum

import numpy as np

from kvil_ros.common.compiling import specialised
from kvil_ros.common.errors import KvilError, NotReadyError
from kvil_ros.control import law
from kvil_ros.control.compliance import stroke_fault
from kvil_ros.control.contact import ContactDetector
from kvil_ros.control.conventions import express
from kvil_ros.control.driver_check import DriverCheck
from kvil_ros.control.drivers import DriverFacts
from kvil_ros.control.joints import JointGuard
from kvil_ros.control.plan import STEP, Plan, constraint_errors, worst_strain
from kvil_ros.control.records import STAGE, body_at, gains_of
from kvil_ros.control.servo import PositionServo
from kvil_ros.control.settings import WRENCH_FRAMES, ControlSettings
from kvil_ros.control.states import ArmStates
from kvil_ros.control.supervision import FAULTS, supervise
from kvil_ros.geometry.fit import lengths
from kvil_ros.geometry.rigid import invert, pose_from_quaternion, transform

SUCCESSES = ("done", "recovered")  # of the causes with which a goal ends
_MAX_STEP = 0.005  # seconds that one late step may make up for
_CLOCK_JUMP, _ROUNDING = 0.25, 1e-6  # seconds
_REST_SPEED, _REST_SPIN = 0.02, 0.1
_BRAKING_TIME, _RELAXING_TIME = 0.25, 1.0  # seconds
_PRESSING_FORCE, _PRESSING_TORQUE = 6.0, 1.5  # N and N m, from which an arm that has stopped eases off
_ZERO_FORCE_TRAVEL = 0.02  # metres
_STATE = struct.Struct("13d")  # fills an array several times faster than an assignment
_MOVED = 0.01  # metres or radians, by which the arm may be off the start of its dry run
_TOO_FAST = 2  # times the limit on speed
_TOO_FAST_TURNING = 3  # times the limit on angular speed


class Mode(str, Enum):
    """What the arm is sent."""

    IDLE = "idle"  # nothing is commanded
    MOVING = "moving"
    HOLDING = "holding"
    ZERO_FORCE = "limp"  # there is no feedback: zero is commanded, or the weight of a load

    def __str__(self) -> str:
        return self.value


_IDLE, _MOVING, _HOLDING, _ZERO_FORCE = Mode  # looking them up in the class would take a tenth of a step


@dataclass(frozen=True)
class Outcome:
    """Why a motion ended or the arm went to zero force. `errors` has the metres from each of the goal's constraints."""

    cause: str
    message: str
    errors: dict[str, float] = field(default_factory=dict)


class Controller:
    """Runs one plan at a time. Give it states with `sense`, and call `step` every millisecond.

    Attributes:
        state: (13,), the newest of `states`.
        joints: If there is a URDF, whoever reads it sets this.
        wrench_frame: In which the driver takes the wrench.
        driver_checked: Whether the arm has answered rightly to small pushes, and nothing has cast doubt on that since.
        contact_detector: With one, stages may push, and any other contact stops the arm.
        servo: With one, the arm is sent its joint positions, and the wrench is only what the force sensor feels.
        speed_scaling: The share of every motion's pace that the robot's own speed slider allows.
        waiting: Whether a goal holds the arm between two plans, until it is told to `proceed`.
        interruption: The cause and the message, if the last plan ended early and the goal may yet go on.
    """

    def __init__(self, settings: ControlSettings, driver: DriverFacts | None = None) -> None:
        self.mode = _IDLE
        self.joints: JointGuard | None = None
        self.contact_detector: ContactDetector | None = None
        self.servo: PositionServo | None = None
        self.waiting = self._reports_errors = False
        self.speed_scaling = 1.0
        self.interruption: tuple[str, str] | None = None
        self.driver = driver or DriverFacts()
        self.wrench_frame, self.driver_checked = self.driver.frames[0], False
        self._driver_check: DriverCheck | None = None
        self._load, self._zero_force_at = np.zeros(6), [0.0] * 3  # the weight that the driver check found, as a wrench
        self._relax_at, self._command = math.inf, np.zeros(6)
        self.outcome: Outcome | None = None
        self.plan: Plan | None = None
        self.states = ArmStates()
        self.state = np.array(self.states.newest)
        self._state_bytes = self.state.data
        self.body, self.records, self.stage = body_at(self.state), np.zeros(1, STAGE), 0
        self._wrench, self._leading, self._fenced = self.body["wrench"][0], self.body["leading"], self.body["fenced"]
        self._override, self._now = self.body["override"], -math.inf
        self.configure(settings)
        # Compiles or loads the law now, so that no step ever does.
        self.records["duration"] = 1.0
        law.run_ideal(self._gains, self.body.copy(), self.records.copy(), 0, self.state.copy(), STEP, 1)
        self._law_step = specialised(law.step, self._gains, self.body, self.records, 0, self.state, STEP)
        self._law_hold = specialised(law.hold, self._gains, self.body, self.state, STEP)
        self._supervise = specialised(supervise, self._gains, self.body, self.state, STEP, False)
        DriverCheck(settings, self._gains, self.body.copy(), self.state, self.driver.frames).step(STEP)
        self.for_driver(self._command)
        self.compensate(0.0)
        law.laps_done(self.records, 0)

    def configure(self, settings: ControlSettings) -> None:
        """Take other settings, between goals. The driver must then be checked again."""
        # A driver's own spring must not pull harder than the wrench may.
        lead = min(settings.max_lead, settings.max_force / max(self.driver.stiffness, 1e-9))
        self.settings, self._gains, self.driver_checked = settings, gains_of(replace(settings, max_lead=lead)), False
        self.body["least_outside"] = math.inf

    def fit_to(self, driver: DriverFacts) -> None:
        """Take what the driver's parameters say, between goals."""
        if driver != self.driver and self.mode is not _MOVING:
            self.driver = driver
            self.configure(self.settings)
            if self.wrench_frame not in driver.frames:
                self.wrench_frame = driver.frames[0]

    def for_driver(self, wrench: np.ndarray) -> np.ndarray:
        """A (6,) wrench of the controller's as the driver takes it. Valid until the next call."""
        express(wrench, self.state, WRENCH_FRAMES.index(self.wrench_frame), self._command)
        return self._command

    def sense(self, time: float, state: list[float]) -> None:
        """Take the arm's state at its stamp."""
        if doubt := self.states.take(time, state):
            self.distrust(*doubt)
        else:
            _STATE.pack_into(self._state_bytes, 0, *self.states.newest)

    def distrust(self, cause: str, message: str) -> None:
        """Send zero and end the goal with that `cause`: the arm's state is wrong, so no pose can be held."""
        self.states.forget(self._now, message)
        self._enter_zero_force(cause, message)
        self._wrench[:] = self._load[:] = 0

    def halt(self, cause: str, message: str) -> None:
        """The robot has stopped by itself, and may be moved by hand before it obeys again. So no pose is held."""
        self._enter_zero_force(cause, message)

    def _enter_zero_force(self, cause: str, message: str) -> None:
        """End all feedback. A load that the arm was found to carry is not dropped."""
        if self.mode in (_MOVING, _HOLDING):
            self._wrench[:] = self._driver_check.load if self._driver_check else self._load
            self._zero_force_at, self.driver_checked = self.state[:3].tolist(), False
            self._end(_ZERO_FORCE, cause, message)

    def stop(self, cause: str, message: str, errors: dict[str, float] | None = None) -> None:
        """End the goal, brake and hold. An arm that then presses on something eases off.

        `errors` take the place of those that the arm's own pose gives.
        """
        if self._driver_check is not None:  # feedback that has not been checked must not hold the arm
            self._enter_zero_force(cause, message)
        elif self.mode is _MOVING:
            self._end(_HOLDING, cause, message, errors)
        if cause not in SUCCESSES:
            self._relax_at = self._now + _BRAKING_TIME

    def release(self) -> None:
        """Command nothing more. The virtual pose is left where the arm is."""
        self.stop("deactivated", "the controller was deactivated")
        self.mode, self.body[:], self.driver_checked = _IDLE, body_at(self.state), False
        self._load[:] = 0

    def _end(self, mode: Mode, cause: str, message: str, errors: dict[str, float] | None = None) -> None:
        """End the goal with an `Outcome`, and go into that `mode`. Without `errors`, the arm's own pose gives them."""
        self.mode, self.outcome = mode, Outcome(cause, message, errors or self._goal_errors())
        self._driver_check, self.waiting = None, False

    def _goal_errors(self) -> dict[str, float]:
        """By name, the metres from each of the plan's last constraints. Empty if the plan did not end the task."""
        if self.plan is None or self._driver_check or not self._reports_errors or self.records["relative"][-1]:
            return {}
        record, constraints = self.records[-1], self.plan.stages[-1].constraints
        frame = pose_from_quaternion(record["frame"][:3], record["frame"][3:])
        points = transform(invert(frame) @ self.tool, record["offsets"])
        return constraint_errors(self.plan.slave, constraints, points)

    @property
    def tool(self) -> np.ndarray:
        """The tool's (4, 4) pose in the base frame."""
        return pose_from_quaternion(self.state[:3], self.state[3:7])

    def state_problem(self) -> str:
        """Why the arm's state cannot be started from, or ""."""
        return self.states.problem(self._now, self.settings.state_timeout)

    @property
    def now(self) -> float:
        """The time of the last step."""
        return self._now

    @property
    def trusts_state(self) -> bool:
        """Whether the arm's states have been sound for a while."""
        return self.states.trusted(self._now)

    @property
    def is_following(self) -> bool:
        """Whether the arm is under way along a plan."""
        return self.mode is _MOVING and not self.waiting

    @property
    def checking_driver(self) -> bool:
        """Whether the goal is still at the driver check."""
        return self._driver_check is not None

    def check_ready(self) -> None:
        """Refuse, unless the arm is at rest, with a sound state and no goal."""
        if self.mode is _MOVING:
            raise KvilError("another goal is running")
        if problem := self.state_problem():
            raise NotReadyError(problem)
        if math.hypot(*self.state[7:10]) > _REST_SPEED or math.hypot(*self.state[10:]) > _REST_SPIN:
            raise KvilError("the arm is moving")

    def start(self, tool: np.ndarray) -> None:
        """Begin a goal: check the driver if that is due, and hold the arm until a plan is given.

        Refuses unless the tool is still at the (4, 4) pose `tool`, from which the goal was planned.
        """
        self.check_ready()
        if np.abs(self.tool - tool).max() > _MOVED:
            raise KvilError("the arm moved during the dry run")
        if not self.settings.prove_setup and len(self.driver.frames) > 1:
            raise KvilError("the driver does not tell its frame: set wrench_frame, or prove_setup")
        self.compensate(0.0)
        if self.mode is not _HOLDING:  # while holding, the lead carries a load that must not be dropped
            self._drop_lead()
        if self.servo is not None:
            self._start_servo(self.servo)
        self._leading[:], self.body["relaxing"], self._relax_at = 0, 0, math.inf
        if self.joints is not None:
            self.joints.start(self._wrench)
        if self.settings.prove_setup and not self.driver_checked and self.servo is None:
            # The frame that is in use goes first: a load may hang on it.
            frames = sorted(self.driver.frames, key=lambda frame: frame != self.wrench_frame)
            self._driver_check = DriverCheck(self.settings, self._gains, self.body, self.state, frames)
        self.mode, self.outcome, self.waiting, self.interruption = _MOVING, None, True, None
        self._reports_errors = False

    def _start_servo(self, servo: PositionServo) -> None:
        """The sensor is tared only from idle: afterwards it may feel a load, or a contact."""
        if self.mode is _IDLE and self.contact_detector is not None:
            self.contact_detector.tare()
        if self.mode is not _HOLDING:
            servo.reset(self.state)
        servo.yield_again()

    def proceed(self, plan: Plan, reports_errors: bool = False) -> None:
        """Take up the goal's next plan. With `reports_errors`, an outcome has the errors of its last constraints."""
        self.plan, self.records, self.stage, self.waiting = plan, plan.records.copy(), 0, False
        self.interruption, self._reports_errors, self._relax_at = None, reports_errors, math.inf
        self.body["relaxing"], self.body["override"] = 0, self.speed_scaling
        self._feel(False, 0.0)

    def pause(self) -> None:
        """Give up the plan and brake, but go on with the goal. An arm that then presses on something eases off."""
        if not self.waiting:
            self.waiting, self._relax_at = True, self._now + _BRAKING_TIME

    def _interrupt(self, cause: str, message: str) -> None:
        """Give up the plan and brake. The executor reads `interruption`, and may go on with the goal."""
        self.interruption = cause, message
        self.pause()

    def override(self, share: float) -> None:
        """Go at a share of the planned speed, from 0 to 1. At 0 the arm waits on its path."""
        self._override[0] = share * self.speed_scaling

    def compensate(self, weight: float, centre: np.ndarray | None = None) -> None:
        """Feed forward the weight of a load, and follow it as it empties. The wrench does not jump.

        Args:
            weight: Newtons, or 0 for no load.
            centre: (3,) metres, its centre of mass in the tool's frame.
        """
        law.set_weight(self._gains, self.body, self.state, 0.0)
        needs_moment = centre is not None and self.servo is None  # a servo's orientation does not sag
        self.body["load_centre"], self.body["most_weight"] = centre if needs_moment else 0.0, weight
        law.set_weight(self._gains, self.body, self.state, min(weight, max(self._wrench.item(2), 0.0)))

    def give_way(self) -> None:
        """Let a held arm ease off whatever pulls on it now, such as fingers that close on an object."""
        self.body["relaxing"], self.body["stopped_at"] = _RELAXING_TIME, self.state[:7]

    def _feel(self, guarding: bool, dt: float) -> bool:
        """Run the contact detector. Returns whether a contact, or the lack of one, has stopped the arm.

        Args:
            guarding: False only lets its filters settle.
            dt: Seconds since the last step.
        """
        fault = self.contact_detector and self.contact_detector.fault(
            self._gains, self.body, self.records, self.stage, self.state, guarding, dt
        )
        if fault:
            self._interrupt(*fault)
            self.body["velocity"] = self.body["spin"] = 0  # braking would press on
            if self.servo is not None:  # and so would a servo that catches up
                self._drop_lead()
        return bool(fault)

    def _drop_lead(self) -> None:
        """Put the virtual pose at rest where the arm is. The wrench goes on from its last value."""
        kept = {name: self.body[name].copy() for name in ("wrench", "weight", "most_weight", "load_centre")}
        self.body[:] = body_at(self.state)
        for name, value in kept.items():
            self.body[name] = value

    @property
    def progress(self) -> float:
        """The share of the plan's time that is done, from 0 to 1."""
        durations = self.records["duration"]
        return float(durations @ self.records["share"] / durations.sum())

    def step(self, now: float) -> np.ndarray | None:
        """One period of the control loop: check the clock and the state, run the control law, and limit its command.

        Args:
            now: Seconds, on the clock of the state's stamps.

        Returns:
            The (6,) wrench at the tool's origin in the base's axes, or None while idle. It is valid until the next
                step.
        """
        dt, self._now = now - self._now, now
        if self.mode is _IDLE:
            return None
        needs_state = self.mode is not _ZERO_FORCE or self._wrench.any()
        timeout = self.settings.state_timeout
        if dt <= -_ROUNDING or not (dt < _CLOCK_JUMP or dt < 2 * timeout):
            self.distrust("clock_jump", f"the clock jumped by {dt:.3f} s")
        elif needs_state and abs(age := now - self.states.stamp) > timeout:
            self.distrust("stale_state", f"the arm's state is {age:.3f} s old")
        elif dt > timeout:
            self._wrench[:] = 0  # the watchdog has sent that meanwhile, so the ramp starts there
            if self.joints is not None:
                self.joints.forget()
            if self.servo is not None:
                self.servo.reset(self.state)
            self.stop("overrun", f"the control loop stalled for {dt:.3f} s")
        dt = _MAX_STEP if dt > _MAX_STEP else dt if dt > 0 else 0.0
        if self._driver_check is not None:
            self._check_driver(self._driver_check, dt)
        elif self.mode is not _ZERO_FORCE:
            (self._move if self.mode is _MOVING and not self.waiting else self._hold)(dt)
            if fault := self._supervise(self._gains, self.body, self.state, dt, self.mode is _HOLDING):
                self._enter_zero_force(*FAULTS[fault])
        elif math.dist(self.state[:3], self._zero_force_at) > _ZERO_FORCE_TRAVEL:
            self._wrench[:] = 0  # the load has changed, or the wrench does not carry it
        if self.servo is not None and self.mode is not _ZERO_FORCE:
            self._drive(self.servo, dt)
        elif self.joints is not None and self.mode is not _ZERO_FORCE:
            self.joints.limit(self._gains, self.body, dt)
        if not math.isfinite(self._wrench.item(0) + self._wrench.item(3)):
            self.distrust("invalid_state", "the control law gave no finite wrench")
        return self._wrench

    def _drive(self, servo: PositionServo, dt: float) -> None:
        """Turn the virtual pose into joint positions, for an arm that takes those."""
        if servo.step(self._gains, self.body, self.records, self.stage, self.state, self.is_following, dt):
            advice = "if nothing pushed the arm, check the force sensor's sign and frame"
            self._end(_HOLDING, "contact", f"the force has reached max_force, so the arm yields no more: {advice}")
        elif not math.isfinite(servo.command.sum()):
            self.distrust("invalid_state", "the control law gave no finite positions")

    def _check_driver(self, check: DriverCheck, dt: float) -> None:
        """One step of the driver check. A driver that fails it gets zero force."""
        try:
            self.driver_checked = check.step(dt)
        except KvilError as error:
            self._enter_zero_force("refused", str(error))
        self.wrench_frame = check.frame
        if self.driver_checked:
            self._driver_check, self._load[2] = None, check.load[2]
            self._feel(False, 0.0)

    def _hold(self, dt: float) -> None:
        """One step of holding still. Once it has braked, an arm that presses on something eases off."""
        if self._now > self._relax_at:
            self._relax_at, (force, torque) = math.inf, lengths(self._wrench.reshape(2, 3))
            if force > _PRESSING_FORCE or torque > _PRESSING_TORQUE:
                self.give_way()
        self._law_hold(self._gains, self.body, self.state, dt)

    def _move(self, dt: float) -> None:
        """Go `dt` seconds along the plan. Stop an arm that is too fast, blocked, or at a joint's or workspace limit."""
        settings, state = self.settings, self.states.newest
        if self.contact_detector is not None and self._feel(True, dt):
            return
        status = self._law_step(self._gains, self.body, self.records, self.stage, self.state, dt)
        if (
            math.hypot(*state[7:10]) > _TOO_FAST * settings.max_speed
            or math.hypot(*state[10:]) > _TOO_FAST_TURNING * settings.max_angular_speed
        ):
            self.stop("too_fast", "the arm moves far faster than it was told to")
        elif self.joints is not None and (fault := self.joints.fault(self._gains, dt)):
            self.stop(*fault)
            self._drop_lead()  # which would pull it on, where a few centimetres are a wide turn of a joint
        elif self._leading.item() > settings.blocked_timeout:
            self._stop_blocked()
        elif self._fenced.item():
            self.stop("workspace", "the tool reached the edge of the workspace")
        elif status == law.ARRIVED:
            self._arrive()

    def _stop_blocked(self) -> None:
        if self.servo is None:
            self.stop("blocked", "the arm does not follow: it is blocked, or at the end of its reach")
        else:
            self.stop("blocked", "the arm does not follow: it is paused or blocked, or its controller is not active")
            self._drop_lead()  # or it would move when it is resumed

    def _arrive(self) -> None:
        """Go on to the plan's next move, unless this one has missed its constraints."""
        assert self.plan is not None
        strain = worst_strain(self.plan.stages[self.stage], self.records["strains"][self.stage])[1]
        if is_on_joint := self.records["stroke"][self.stage] > 0:
            self._drop_lead()  # which may press on an end stop
        if is_on_joint and (fault := stroke_fault(self.records[self.stage], self.plan.slave)):
            self._interrupt("blocked", fault)
        elif strain > self.settings.max_residual:
            self._interrupt("missed", f"a constraint is missed by {1000 * strain:.0f} mm")
        elif self.stage == len(self.records) - 1:
            self.waiting = True
        else:
            self.stage += 1
            self.records["pace"][self.stage] = self._override.item()
            for name in ("frame", "offsets"):  # what was seen to change meanwhile applies from the start
                self.records[name][self.stage] = self.records[f"seen_{name}"][self.stage]
