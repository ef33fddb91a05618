"""The controller as the node and the simulator run it: the control law, and the checks around every step.

A fault either stops the arm and holds it, or, when its state or the feedback cannot be trusted, sends zero.
"""

import math
from bisect import bisect_left
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from enum import StrEnum
from itertools import islice, pairwise

import numpy as np

from kvil_ros.control import law
from kvil_ros.control.checks import objections, worst_strain
from kvil_ros.control.drivers import DriverFacts, express
from kvil_ros.control.gripper import gripper_as_hand
from kvil_ros.control.joints import JointGuard
from kvil_ros.control.planning import STEP, Plan, check_model, make_plan, whole_object
from kvil_ros.control.proving import Proof
from kvil_ros.control.records import STAGE, body_at, gains_of
from kvil_ros.control.scene import Observation, SceneFollower, compile_following
from kvil_ros.control.settings import WRENCH_FRAMES, ControlSettings
from kvil_ros.control.supervision import FAULTS, supervise
from kvil_ros.errors import KvilError, NotReadyError, unknown
from kvil_ros.geometry.fit import lengths
from kvil_ros.geometry.rigid import invert, pose_from_quaternion, transform
from kvil_ros.skill.model import Skill
from kvil_ros.tracks import HAND, HEADING_UNSURE

_HISTORY = 4000  # arm states kept, to match images by their stamps
_MAX_STEP = 0.005  # seconds that one late step may make up for
_CLOCK_JUMP, _ROUNDING = 0.25, 1e-6  # seconds
_JUMP_SPEED, _JUMP_SPIN = 3.0, 10.0  # m/s and rad/s that no arm reaches between two states
_REST_SPEED, _REST_SPIN = 0.02, 0.1
_ASTRAY = 0.35  # seconds for which the slave must be seen out of the grasp, since one wrong fit proves nothing
_BRAKING_TIME, _RELAXING_TIME = 0.25, 1.0  # seconds
_PRESSING_FORCE, _PRESSING_TORQUE = 6.0, 1.5  # N and N m, from which an arm that has stopped eases off
_LIMP_TRAVEL = 0.02  # metres
_FROZEN_SPEED = 0.005  # m/s or rad/s, at which two states cannot be the same
_LONGEST_GAP = 0.02  # seconds between states, with which feedback can still be of use
_TRUST_AFTER = 0.1  # seconds of sound state after a bad one


class Mode(StrEnum):
    IDLE = "idle"  # nothing is commanded
    MOVING = "moving"
    HOLDING = "holding"
    LIMP = "limp"  # there is no feedback: zero is commanded, or the weight of a load


@dataclass(frozen=True)
class Outcome:
    """Why a motion ended or the arm went limp. `errors` are the goal's, in metres."""

    cause: str
    message: str
    errors: list[float] = field(default_factory=list)


def _angle(p: list[float], q: list[float]) -> float:
    return 2 * math.acos(min(abs(p[0] * q[0] + p[1] * q[1] + p[2] * q[2] + p[3] * q[3]), 1.0))


class Controller:
    """States are 13 numbers in the base frame: the tool's position, xyzw quaternion, linear and angular velocity.

    Attributes:
        joints: If there is a URDF, whoever reads it sets this.
        wrench_frame: In which the driver takes the wrench.
        proved: Whether the arm has answered rightly to small pushes, and nothing has cast doubt on that since.
    """

    def __init__(self, settings: ControlSettings, driver: DriverFacts | None = None) -> None:
        self.mode = Mode.IDLE
        self.joints: JointGuard | None = None
        self.driver = driver or DriverFacts()
        self.wrench_frame, self.proved = self.driver.frames[0], False
        self._proof: Proof | None = None
        self._load, self._limp_at = np.zeros(6), [0.0] * 3  # the weight that the proof found, as a wrench
        self._relax_at, self._command = math.inf, np.zeros(6)
        self.outcome: Outcome | None = None
        self.plan: Plan | None = None
        self.state = np.array([0.0] * 6 + [1.0] + [0.0] * 6)
        self.body, self.records, self.stage = body_at(self.state), np.zeros(1, STAGE), 0
        self._wrench, self._leading, self._fenced = self.body["wrench"][0], self.body["leading"], self.body["fenced"]
        self._history: deque[tuple[float, list[float]]] = deque(maxlen=_HISTORY)
        self._doubt = (-math.inf, "no arm state has arrived")
        self._observation: Observation | None = None
        self._follower: SceneFollower | None = None
        self._now = self._master_seen = -math.inf
        self._model_id, self._astray_since = "", math.inf
        self.configure(settings)
        # Compiles or loads the law now, so that no step ever does.
        self.records["duration"] = 1.0
        law.run_ideal(self._gains, self.body.copy(), self.records.copy(), 0, self.state.copy(), STEP, 1)
        law.step(self._gains, self.body.copy(), self.records.copy(), 0, self.state, STEP)
        law.hold(self._gains, self.body.copy(), self.state, STEP)
        supervise(self._gains, self.body.copy(), self.state, STEP, False)
        Proof(settings, self._gains, self.body.copy(), self.state, self.driver.frames).step(STEP)
        self.for_driver(self._command)
        compile_following()

    def configure(self, settings: ControlSettings) -> None:
        # A driver's own spring must not pull harder than the wrench may.
        lead = min(settings.max_lead, settings.max_force / max(self.driver.stiffness, 1e-9))
        self.settings, self._gains, self.proved = settings, gains_of(replace(settings, max_lead=lead)), False
        self.body["least_outside"] = math.inf

    def fit_to(self, driver: DriverFacts) -> None:
        """Take what the driver's parameters say, between goals."""
        if driver != self.driver and self.mode is not Mode.MOVING:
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
        size = math.hypot(*state[3:7])
        if not (math.isfinite(sum(state) + time) and abs(size - 1) < 0.01):
            self.distrust(
                "invalid_state", "the arm's state has NaN, infinity or a quaternion that is not of unit length"
            )
            return
        state = [*state[:3], *(q / size for q in state[3:7]), *state[7:]]
        if self._history:
            then, last = self._history[-1]
            if state == last and max(map(abs, state[7:])) > _FROZEN_SPEED:
                return  # a relay gives new stamps to the last values of a source that has stopped
            if time < then:
                self.distrust("clock_jump", f"the arm's stamps went back by {then - time:.3f} s")
            elif math.dist(state[:3], last[:3]) > 0.002 + _JUMP_SPEED * (time - then) or _angle(
                state[3:7], last[3:7]
            ) > 0.01 + _JUMP_SPIN * (time - then):
                self.distrust("state_jump", "the arm's pose jumped farther than an arm can move")
        self._history.append((time, state))
        self.state[:] = state

    def distrust(self, cause: str, message: str) -> None:
        """The arm's state is wrong, so no pose can be held."""
        self._history.clear()
        self._doubt = self._now, message
        self._go_limp(cause, message)
        self._wrench[:] = self._load[:] = 0

    def _go_limp(self, cause: str, message: str) -> None:
        """End all feedback. A load that the arm was found to carry is not dropped."""
        if self.mode in (Mode.MOVING, Mode.HOLDING):
            self._wrench[:] = self._proof.load if self._proof else self._load
            self._limp_at, self.proved = self.state[:3].tolist(), False
            self._end(Mode.LIMP, cause, message)

    def stop(self, cause: str, message: str) -> None:
        """Brake and hold, if moving. An arm that then presses on something eases off."""
        if self._proof is not None:  # feedback that has not been proved must not hold the arm
            self._go_limp(cause, message)
        elif self.mode is Mode.MOVING:
            self._end(Mode.HOLDING, cause, message)
        if cause != "done":
            self._relax_at = self._now + _BRAKING_TIME

    def release(self) -> None:
        """Command nothing more. The virtual pose is left where the arm is."""
        self.stop("deactivated", "the controller was deactivated")
        self.mode, self.body[:], self.proved = Mode.IDLE, body_at(self.state), False
        self._load[:] = 0

    def _end(self, mode: Mode, cause: str, message: str) -> None:
        self.mode, self.outcome = mode, Outcome(cause, message, [] if self._proof else self._goal_errors())
        self._proof = None

    def _goal_errors(self) -> list[float]:
        if self.plan is None:
            return []
        record, constraints = self.records[-1], self.plan.stages[-1].constraints
        frame = pose_from_quaternion(record["frame"][:3], record["frame"][3:])
        points = transform(invert(frame) @ pose_from_quaternion(self.state[:3], self.state[3:7]), record["offsets"])
        return [float(c.manifold.distances(point[None])[0]) for c, point in zip(constraints, points)]

    def _state_at(self, time: float) -> list[float] | None:
        if not self._history:
            return None
        index = min(bisect_left(self._history, time, key=lambda entry: entry[0]), len(self._history) - 1)
        then, state = self._history[index]
        return state if abs(then - time) <= self.settings.state_timeout else None

    def observe(self, observation: Observation) -> None:
        self._observation, plan, follower = observation, self.plan, self._follower
        if self.mode is not Mode.MOVING or plan is None or follower is None:
            return
        if observation.time > self._now + _CLOCK_JUMP or observation.model_id != self._model_id:
            return
        master, slave = observation.points.get(plan.skill.master), observation.points.get(plan.slave)
        if master is not None and follower.see_master(master, self.stage, self.settings.follow_scene):
            self._master_seen = observation.time
        if self.settings.follow_scene and slave is not None and (state := self._state_at(observation.time)):
            in_hand = follower.see_slave(slave, state, observation.time)
            self._astray_since = math.inf if in_hand else min(self._astray_since, observation.time)
            if observation.time - self._astray_since > _ASTRAY:
                self.stop("dropped", f"the {plan.slave} does not move with the gripper")

    def state_problem(self) -> str:
        """Why the arm's state cannot be started from, or ""."""
        if not self._history or 0 <= self._now - self._doubt[0] < _TRUST_AFTER:
            return self._doubt[1]
        age = self._now - self._history[-1][0]
        if (rate := self.state_rate) and 1 / rate > min(_LONGEST_GAP, self.settings.state_timeout):
            return f"the arm's state comes only {rate:.0f} times a second: read the driver's own topic, not a relay"
        return f"the arm's state is {age:.3f} s old" if abs(age) > self.settings.state_timeout else ""

    @property
    def state_rate(self) -> float:
        """Hz, by the usual gap between the latest stamps. 0 until there are enough."""
        stamps = [time for time, _ in islice(reversed(self._history), 22)]
        gaps = sorted(later - earlier for later, earlier in pairwise(stamps))
        return 1 / max(gaps[len(gaps) // 2], 1e-6) if len(gaps) > 2 else 0.0

    @property
    def proving(self) -> bool:
        return self._proof is not None

    def _check_ready(self) -> None:
        if self.mode is Mode.MOVING:
            raise KvilError("another goal is running")
        if problem := self.state_problem():
            raise NotReadyError(problem)
        if math.hypot(*self.state[7:10]) > _REST_SPEED or math.hypot(*self.state[10:]) > _REST_SPIN:
            raise KvilError("the arm is moving")

    def planner(self, skill: Skill, slave: str = "", speed_scale: float = 1.0) -> Callable[[], Plan]:
        """Check the inputs now, and return the dry run, which takes long enough to want another thread.

        Both refuse with a `KvilError`, which is a `NotReadyError` if waiting may help.
        """
        settings, seen = self.settings, self._observation
        if not 0 < speed_scale <= 1:
            raise KvilError(f"the speed scale must be above 0 and at most 1, not {speed_scale:g}")
        if skill.planar:
            raise KvilError("a 2-D skill cannot drive an arm")
        if not slave and len(skill.stages) > 1:
            raise KvilError(f"say which object the gripper holds: {', '.join(skill.stages)}")
        slave = slave or next(iter(skill.stages))
        if slave not in skill.stages:
            raise unknown("object", slave, skill.stages)
        self._check_ready()
        if seen is None or not -_CLOCK_JUMP < self._now - seen.time < settings.perception_timeout:
            raise NotReadyError("no recent observation from perception")
        check_model(skill, seen.model_id)
        for name in (name for name in (skill.master, slave) if name == skill.master or name != HAND):
            if name not in seen.points:
                raise NotReadyError(f"perception does not see the {name}")
            if not seen.confidence[name] >= settings.min_confidence:
                if seen.confidence[name] == HEADING_UNSURE:
                    raise NotReadyError(f"perception cannot tell which way round the {name} is; turn it a little")
                raise NotReadyError(f"perception is unsure of the {name}: confidence {seen.confidence[name]:.2f}")
        if (then := self._state_at(seen.time)) is None:
            raise NotReadyError("no arm state from when the last image was taken")
        tool, tool_then = (pose_from_quaternion(state[:3], state[3:7]) for state in (self.state, then))
        self._model_id = seen.model_id

        def dry_run() -> Plan:
            master = whole_object(skill, skill.master, seen.points[skill.master])
            if slave == HAND:
                held = gripper_as_hand(skill.shapes[HAND], settings)
            else:
                held = transform(invert(tool_then), whole_object(skill, slave, seen.points[slave]))
                if (reach := float(lengths(held).min())) > settings.max_grasp_distance:
                    raise KvilError(f"the {slave} is {reach:.2f} m from the tool, so it is not in the gripper")
            plan = make_plan(skill, slave, master, held, tool, settings, speed_scale)
            for objection in objections(plan, settings):
                raise KvilError(objection)
            return plan

        return dry_run

    def start(self, plan: Plan) -> None:
        self._check_ready()
        if np.abs(pose_from_quaternion(self.state[:3], self.state[3:7]) - plan.poses[0]).max() > 0.01:
            raise KvilError("the arm moved during the dry run")
        if not self.settings.prove_setup and len(self.driver.frames) > 1:
            raise KvilError("the driver does not tell its frame: set wrench_frame, or prove_setup")
        if self.mode is not Mode.HOLDING:  # while holding, the lead carries a load that must not be dropped
            self._drop_lead()
        self._leading[:], self.body["relaxing"], self._relax_at = 0, 0, math.inf
        if self.joints is not None:
            self.joints.start(self._wrench)
        if self.settings.prove_setup and not self.proved:
            # The frame that is in use goes first: a load may hang on it.
            frames = sorted(self.driver.frames, key=lambda frame: frame != self.wrench_frame)
            self._proof = Proof(self.settings, self._gains, self.body, self.state, frames)
        self.plan, self.records, self.stage = plan, plan.records.copy(), 0
        self._follower, self._master_seen = SceneFollower(plan, self.records), self._now
        self.mode, self.outcome, self._astray_since = Mode.MOVING, None, math.inf

    def _drop_lead(self) -> None:
        """Put the virtual pose at rest where the arm is. The wrench goes on from its last value."""
        wrench = self._wrench.copy()
        self.body[:], self._wrench[:] = body_at(self.state), wrench

    @property
    def progress(self) -> float:
        durations = self.records["duration"]
        return float(durations @ self.records["share"] / durations.sum())

    def step(self, now: float) -> np.ndarray | None:
        """The (6,) wrench at the tool's origin in the base's axes, or None while idle. Valid until the next step."""
        dt, self._now = now - self._now, now
        if self.mode is Mode.IDLE:
            return None
        needs_state = self.mode is not Mode.LIMP or self._wrench.any()
        if not -_ROUNDING < dt < max(_CLOCK_JUMP, 2 * self.settings.state_timeout):
            self.distrust("clock_jump", f"the clock jumped by {dt:.3f} s")
        elif needs_state and abs(age := now - self._history[-1][0]) > self.settings.state_timeout:
            self.distrust("stale_state", f"the arm's state is {age:.3f} s old")
        elif dt > self.settings.state_timeout:
            self._wrench[:] = 0  # the watchdog has sent that meanwhile, so the ramp starts there
            if self.joints is not None:
                self.joints.forget()
            self.stop("overrun", f"the control loop stalled for {dt:.3f} s")
        dt = min(max(dt, 0.0), _MAX_STEP)
        if self._proof is not None:
            self._prove(self._proof, dt)
        elif self.mode is not Mode.LIMP:
            (self._move if self.mode is Mode.MOVING else self._hold)(dt)
            if fault := supervise(self._gains, self.body, self.state, dt, self.mode is Mode.HOLDING):
                self._go_limp(*FAULTS[fault])
        elif math.dist(self.state[:3], self._limp_at) > _LIMP_TRAVEL:
            self._wrench[:] = 0  # the load has changed, or the wrench does not carry it
        if self.joints is not None and self.mode is not Mode.LIMP:
            self.joints.limit(self._gains, self.body, dt)
        if not math.isfinite(self._wrench[0] + self._wrench[3]):
            self.distrust("invalid_state", "the control law gave no finite wrench")
        return self._wrench

    def _prove(self, proof: Proof, dt: float) -> None:
        try:
            self.proved = proof.step(dt)
        except KvilError as error:
            self._go_limp("refused", str(error))
        self.wrench_frame = proof.frame
        if self.proved:
            self._proof, self._load[2] = None, proof.load[2]

    def _hold(self, dt: float) -> None:
        if self._now > self._relax_at:
            self._relax_at, (force, torque) = math.inf, lengths(self._wrench.reshape(2, 3))
            if force > _PRESSING_FORCE or torque > _PRESSING_TORQUE:
                self.body["relaxing"], self.body["stopped_at"] = _RELAXING_TIME, self.state[:7]
        law.hold(self._gains, self.body, self.state, dt)

    def _move(self, dt: float) -> None:
        settings, state = self.settings, self._history[-1][1]
        status = law.step(self._gains, self.body, self.records, self.stage, self.state, dt)
        if self._now - self._master_seen > settings.perception_timeout:
            self.stop("lost_perception", f"the master was not seen for {settings.perception_timeout:g} s")
        elif (
            math.hypot(*state[7:10]) > 2 * settings.max_speed
            or math.hypot(*state[10:]) > 3 * settings.max_angular_speed
        ):
            self.stop("too_fast", "the arm moves far faster than it was told to")
        elif self.joints is not None and (fault := self.joints.fault(self._gains, dt)):
            self.stop(*fault)
            self._drop_lead()  # which would pull it on, where a few centimetres are a wide turn of a joint
        elif self._leading[0] > settings.blocked_timeout:
            self.stop("blocked", "the arm does not follow: it is blocked, or at the end of its reach")
        elif self._fenced[0]:
            self.stop("workspace", "the tool reached the edge of the workspace")
        elif status == law.ARRIVED:
            self._arrive()

    def _arrive(self) -> None:
        assert self.plan is not None
        strain = worst_strain(self.plan.stages[self.stage], self.records["strains"][self.stage])[1]
        if strain > self.settings.max_residual:
            self.stop("missed", f"a constraint is missed by {1000 * strain:.0f} mm")
        elif self.stage == len(self.records) - 1:
            self.stop("done", "the goal was reached")
        else:
            self.stage += 1
            for name in ("frame", "offsets"):  # what was seen to change meanwhile applies from the start
                self.records[name][self.stage] = self.records[f"seen_{name}"][self.stage]
