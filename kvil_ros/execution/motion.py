"""One motion under its monitors: the controller runs the plan, and this sets its speed, or raises a fault."""

import math
from concurrent.futures import Future
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from kvil_ros.control.law import laps_done
from kvil_ros.control.scene import Observation, SceneFollower
from kvil_ros.documents.surroundings import Surroundings
from kvil_ros.documents.tracks import HAND
from kvil_ros.execution.context import Context
from kvil_ros.execution.monitors import ASTRAY_FOR, FOLLOWED, LoadMonitor, TargetMonitor
from kvil_ros.execution.senses import displacement
from kvil_ros.execution.steps import FaultError, Remedy, Steps
from kvil_ros.geometry.rigid import pose_from_quaternion
from kvil_ros.planning.paths import CAREFUL, LIFT, UNSEEN_SPEED, UP
from kvil_ros.planning.segments import Monitor, Motion, MoveRole
from kvil_ros.planning.turns import turned_target

if TYPE_CHECKING:
    from kvil_ros.execution.path_monitor import Clearance, PathMonitor

_UPRIGHT, _TIPPED = np.cos(np.radians([8, 20]))  # up to which a load counts as upright, and from which it may spill
_AT_THE_TARGET = 0.04  # metres round the box about its points
_FRESH = 1 / 3  # of `perception_timeout`: with no newer observation, the arm waits on its path
_WAITING = 0.4  # of `patience`, after which the arm goes round what stays in its way


class MotionRun:
    """Hand it each new observation and depth image, while `run` is under way.

    Attributes:
        lifting_forces: Newtons along the vertical, as `ContactDetector` gave them in the middle of a lift.
    """

    def __init__(self, context: Context, motion: Motion) -> None:
        self._context, self._motion, self._controller = context, motion, context.controller
        self._settings, self._state = context.controller.settings, context.state
        self._controller.proceed(motion.plan, motion.is_last)
        self._follower = SceneFollower(motion.plan, self._controller.records)
        self._load = LoadMonitor(self._controller, self._follower)
        self._target: TargetMonitor | None = None
        self._box = np.zeros((2, 3))
        self._move, self._has_reached, self._is_leaving = -1, False, False
        self._laps, self._lap_began = 0, 0
        self._path: PathMonitor | None = None
        self._checking: Future[Clearance] | None = None
        self._allowed, self._obstacle, self._blocked_since = math.inf, "", math.inf
        self._covered_at = -math.inf  # when the robot last hid its target in passing
        if Monitor.PATH in motion.monitors and context.cell is not None:
            from kvil_ros.execution import path_monitor  # an arm without a gripper has no Pinocchio

            self._path = path_monitor.PathMonitor(context.cell, motion.paths, self._state.held)
        self.lifting_forces: list[float] = []

    @property
    def _role(self) -> MoveRole:
        return self._motion.roles[self._controller.stage]

    def observe(self, observation: Observation) -> None:
        """Let the plan follow a target that moves and a load that slips, and tell their monitors."""
        context, plan, stage = self._context, self._motion.plan, self._controller.stage
        seen, believed = context.corrected(observation), True
        is_engaged = context.cell is not None and (self._state.trail.is_engaged or self._follower.is_blind(stage))
        for name in plan.masters.keys() & seen.points.keys() if self._role.target else ():
            is_near = context.cell is None or displacement(plan.masters[name], seen.points[name]) < FOLLOWED
            follows = self._settings.follow_scene and is_near and not is_engaged
            if not self._follower.see_master(name, seen.points[name], stage, follows) and name == self._role.target:
                believed = context.cell is not None
        if self._target is not None and believed:
            leeway = math.inf if context.cell is None else 0.0 if is_engaged and plan.masters else FOLLOWED
            self._target.see(observation, leeway, bool(leeway and plan.masters and self._settings.follow_scene))
        if Monitor.LOAD in self._motion.monitors and plan.slave != HAND:
            self._load.see(seen, context.gripper.holds)

    def survey(self, seen: Surroundings) -> None:
        """Tell the target's monitor, and have the rest of the path checked."""
        controller = self._controller
        if self._target is not None:
            self._target.survey(seen)
        state = controller.states.at(seen.time, self._settings.state_timeout)
        if self._path is not None and self._checking is None and state is not None:
            tool = pose_from_quaternion(state[:3], state[3:7])
            then = replace(self._context.situation(with_trail=False), tool=tool, seen=seen)
            self._checking = self._context.worker.submit(self._path.check, then, controller.stage)

    def run(self) -> Steps:
        """Watch the motion until its plan has ended. It yields once for each update of the executor.

        Each update keeps the task's state current, and slows the arm to the least speed that three monitors allow:
        those of the load, the target and the path ahead. A monitor, or the controller, can stop it with a fault.
        """
        controller = self._controller
        while not controller.waiting:
            self._keep_up()
            self._note_acts()
            self._weigh()
            self._keep_trail()
            controller.override(min(self._watch_load(), self._watch_target(), self._watch_path()))
            yield
        self._keep_up()
        if controller.interruption is not None:
            cause, message = controller.interruption
            raise FaultError(
                cause, message, Remedy.NONE if cause in ("contact", "missed", "blocked") else Remedy.BACK_OFF
            )
        self._reach()
        if self._motion.retraces:
            self._state.trail.shorten(controller.tool)
            self._state.trail.is_engaged, self._state.trail.pressed = False, np.zeros(3)

    def _keep_up(self) -> None:
        """Take up the phase and the target of the move that the controller has gone on to."""
        context = self._context
        while self._move < self._controller.stage:
            self._reach()
            self._move, self._has_reached = self._move + 1, False
            role, self._laps, self._lap_began = self._motion.roles[self._move], 0, len(self._state.trail)
            context.phase = role.phase
            if role.target and (self._target is None or self._target.name != role.target):
                points = self._state.points[role.target]
                self._target = TargetMonitor(role.target, points, self._controller.now, self._settings)
                self._box = np.array([np.nanmin(points, 0) - _AT_THE_TARGET, np.nanmax(points, 0) + _AT_THE_TARGET])
                context.target = self._target

    def _reach(self) -> None:
        """If the present move ends at one of the skill's goals, count that as done. It is never done twice."""
        if self._move < 0 or self._has_reached or not self._motion.roles[self._move].reaches:
            return
        state, plan, context = self._state, self._motion.plan, self._context
        self._has_reached = self._is_leaving = True
        state.reached, state.laps, record = state.reached + 1, 0, self._controller.records[self._move]
        assert self._target is not None
        name, observation = self._target.name, context.senses.observation
        context.note("check", f"the arm has {'felt' if record['push_reach'] else 'reached'} its goal at the {name}")
        if record["slides"] and displacement(state.first[name], self._target.expected) > self._settings.max_residual:
            state.doubts.append(f"the {name} was moved, and what was to be pushed to it may have stayed behind")
        stays = not (record["push_reach"] or record["laps"] or plan.slave == HAND)
        is_seen = context.points_of(plan.slave, self._controller.now - 1.0) is not None
        if stays and is_seen and observation is not None and not context.shows_result(state.reached):
            assert context.goal is not None
            target = turned_target(context.goal.skill, plan.slave, name, self._target.expected, state.turn)
            points = {plan.slave: observation.points[plan.slave], name: target}
            state.at_goals.append((context.goal_stage(state.reached), replace(observation, points=points)))

    @property
    def _level(self) -> float:
        """The cosine of the angle by which a load has been tipped."""
        return float(self._controller.tool[2, :3] @ self._state.trail.first[2, :3]) if self._context.carries else 1.0

    def _note_acts(self) -> None:
        """Note whether the arm does what cannot be undone: tipping, pressing, or laps."""
        controller, state = self._controller, self._state
        record, detector = controller.records[controller.stage], controller.contact_detector
        seeks = record["push_reach"] and record["share"] > 0 and not record["bears"]
        presses = bool(seeks) and detector is not None and detector.is_pressing
        if presses and not record["slides"]:
            self._reach()
        if not (self._level < _TIPPED or presses or record["laps"]):
            state.note_act(None, controller.now, self._settings)
        elif self._role.target and not self._context.shows_result(state.reached + (not self._has_reached)):
            state.note_act(self._target, controller.now, self._settings)

    def _weigh(self) -> None:
        """Sample the vertical force in the middle of a lift, when the load hangs free."""
        controller, detector = self._controller, self._controller.contact_detector
        is_lifting = self._role.phase == LIFT and not self._motion.retraces
        if is_lifting and detector is not None and 0.5 < controller.records["share"][controller.stage] < 0.85:
            self.lifting_forces.append(detector.vertical_force())

    def _keep_trail(self) -> None:
        """Record the way that the arm would have to go back."""
        controller, state, context = self._controller, self._state, self._context
        record, tool, trail = controller.records[controller.stage], controller.tool, state.trail
        pushes, laps, share = bool(record["push_reach"]), bool(record["laps"]), float(record["share"])
        leans = self._level < _UPRIGHT
        if self._motion.retraces:
            trail.is_engaged = trail.shorten(tool) or leans
            return
        if self._role.phase == LIFT:
            # A further lift is above the trail's first pose, and going down there would press the load on the table.
            trail.is_engaged, trail.pressed = bool(tool[2, 3] < trail.first[2, 3]), UP
            return
        leading = record["keypoints"][0]
        is_inside = bool((leading > self._box[0]).all() and (leading < self._box[1]).all())
        trail.is_engaged = leans or pushes or laps or (is_inside if share > 0 else trail.is_engaged)
        trail.pressed = record["strained"].copy()
        self._is_leaving &= trail.is_engaged or not self._role.target
        if self._is_leaving or context.is_finished:
            trail.shorten(tool)
        elif laps and (done := int(laps_done(controller.records, controller.stage))) > self._laps:
            state.laps, self._laps = state.laps + done - self._laps, done
            trail.cut(self._lap_began)  # going back undoes only the lap that is under way
        else:
            trail.extend(tool)

    def _slowed_to(self, speed: float) -> float:
        """The share of the planned speed that keeps to so many m/s."""
        move = self._controller.stage
        share = self._controller.records["share"][move]
        return 1.0 if speed == math.inf else min(speed / self._motion.speed_at(move, share), 1.0)

    def _watch_load(self) -> float:
        """The share of its speed at which the arm may go on, for the load's sake. Raises a fault if that is dropped.

        A load that has slid along the fingers is measured again, but only once.
        """
        state, name = self._state, self._motion.plan.slave
        self._context.gripper.watch_load()
        has_slid = self._load.slid_for > ASTRAY_FOR and not (state.has_slipped or state.trail.is_engaged)
        if self._load.has_slipped or (has_slid and not self._context.is_finished):
            state.has_slipped = True
            raise FaultError("dropped", f"the {name} does not move with the gripper", Remedy.RETRY)
        return self._slowed_to(CAREFUL if self._load.slid_for else math.inf)

    def _watch_target(self) -> float:
        """The share of its speed at which the arm may go on, which is 0 while it must wait to see its target again.

        Waiting is no help where the robot itself hides the target. It then goes on slowly, but only on its way there.
        Raises a fault if the target has been moved, is gone, or has been hidden for too long.
        """
        target, context, settings = self._target, self._context, self._settings
        if Monitor.TARGET not in self._motion.monitors or target is None or not self._role.target or self._has_reached:
            return 1.0
        if target.has_moved:
            raise FaultError("no_way", f"the {target.name} has been moved", Remedy.RETRY)
        now, observation, is_engaged = self._controller.now, context.senses.observation, self._state.trail.is_engaged
        timeout, fresh = settings.perception_timeout, _FRESH * settings.perception_timeout
        if target.is_gone and now - target.confirmed_at > (fresh if is_engaged else timeout):
            raise FaultError("lost_perception", f"the {target.name} is gone", Remedy.RETRY)
        seen_at = target.confirmed_at if self._role.needs_tracking or observation is None else observation.time
        unseen = now - max(seen_at, self._covered_at)
        limit = timeout if is_engaged or context.cell is None else timeout + settings.patience
        if unseen > limit:
            raise FaultError("lost_perception", f"the {target.name} was not seen for {limit:g} s", Remedy.RETRY)
        if target.is_in_doubt or target.is_gone or unseen > fresh:
            return 0.0
        return self._slowed_to(UNSEEN_SPEED if now - seen_at > fresh else math.inf)

    def _watch_path(self) -> float:
        """The share of its speed at which the arm may go on, by the last collision check of the rest of its path.

        Raises a fault if something stays in the way.
        """
        if self._path is None:
            return 1.0
        now, context = self._controller.now, self._context
        if self._checking is not None and self._checking.done():
            if error := self._checking.exception():  # whatever it is, the arm must go on being held
                raise FaultError("no_way", f"the path cannot be checked: {error}")
            clearance, self._checking = self._checking.result(), None
            if clearance.obstacle and not self._obstacle:
                context.note("check", f"something is in the way at {clearance.obstacle}, so the arm waits")
            if clearance.hides_target and not self._state.trail.is_engaged:
                self._covered_at = now
            self._allowed, self._obstacle = clearance.speed, clearance.obstacle
            self._blocked_since = min(self._blocked_since, now) if clearance.obstacle else math.inf
        if self._obstacle and (self._state.is_acting or now - self._blocked_since > _WAITING * self._settings.patience):
            raise FaultError("no_way", f"something is in the way at {self._obstacle}", Remedy.RETRY)
        is_blind = context.senses.surveyed_since(now - self._settings.perception_timeout / 2) is None
        return self._slowed_to(min(self._allowed, CAREFUL) if is_blind else self._allowed)
