"""Running a whole task: the controller makes each piece, and between two the gripper acts or the camera looks.

Whatever stops the controller ends the routine, and nothing more is sent to the gripper: no fault ever opens it.
"""

import math
from collections.abc import Callable, Generator
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial

import numpy as np

from kvil_ros.control.controller import Controller, Mode
from kvil_ros.control.scene import Observation
from kvil_ros.errors import KvilError, NotReadyError
from kvil_ros.execution.gripper import Fingers, Gripper
from kvil_ros.execution.steps import FaultError, Steps, until
from kvil_ros.geometry.fit import lengths
from kvil_ros.geometry.rigid import pose_from_quaternion, transform
from kvil_ros.planning.admission import Admitted
from kvil_ros.planning.carrying import LIFTING
from kvil_ros.planning.collision.links import Links
from kvil_ros.planning.paths import APPROACH, CARRY, GRASP, LIFT, RELEASE, RETREAT
from kvil_ros.planning.planner import Piece, Posture, Routine
from kvil_ros.skill.model import BACK, Skill
from kvil_ros.surroundings import Surroundings
from kvil_ros.tracks import HAND

_MOVED = 0.025  # metres by which an object may seem to have moved, since the dry run
_SLID = 0.012  # metres
_AT_REST = 0.003  # metres that the arm may have moved since it was seen
_SURVEY_PERIOD = 1.0  # seconds that the surroundings may be older than other sights
_SENSOR_TIMEOUT, _PLANNING_TIMEOUT = 0.1, 30.0  # seconds


class TaskExecutor:
    """Stands before a `Controller` for goals and sights. Call `update` some tens of times a second.

    Without `fingers`, the gripper cannot be driven. The `worker` makes the plans on the way.

    Attributes:
        links: Whoever reads the URDF sets this, or else `links_problem`.
        phase: One of `ways.PHASES`, or "" between goals.
    """

    def __init__(self, controller: Controller, fingers: Fingers | None, worker: Executor) -> None:
        self.links: Links | None = None
        self.links_problem, self.phase, self.progress = "no URDF has arrived", "", 0.0
        self._controller, self._gripper, self._worker = controller, Gripper(controller, fingers), worker
        self._surroundings: Surroundings | None = None
        self._sight: Observation | None = None
        self._routine: Routine | None = None
        self._steps: Steps | None = None

    def survey(self, surroundings: Surroundings) -> None:
        """Take what a depth image shows."""
        self._surroundings = surroundings

    def observe(self, observation: Observation) -> None:
        """Take a sight of the objects."""
        self._sight = observation
        if self._routine is not None:
            observation = self._routine.corrected(observation)
            if self._gripper.holds and (self._is_putting_down() or self._seems_to_slide(observation, self._routine)):
                others = {
                    name: points for name, points in observation.points.items() if name != self._routine.goal.slave
                }
                observation = replace(observation, points=others)
        self._controller.observe(observation)

    def _is_putting_down(self) -> bool:
        """That goes by force, and is the best that can be done with a load however far it has turned in the grip."""
        controller = self._controller
        record, plan = controller.records[controller.stage], controller.plan
        is_back = plan is not None and plan.stages[controller.stage].role == BACK and record["share"] >= 1
        return bool(record["bears"] or is_back)

    def _seems_to_slide(self, seen: Observation, routine: Routine) -> bool:
        """Whether the slave seems to have moved at the very fingers. A load turns in a grip, but a track slides."""
        controller, plan = self._controller, self._controller.plan
        state = controller.states.at(seen.time, controller.settings.state_timeout)
        if plan is None or state is None or np.shape(seen.points.get(plan.slave, ())) != plan.held.shape:
            return False
        row = lengths(plan.held - (0, 0, routine.goal.settings.gripper_reach)).argmin()
        expected = transform(pose_from_quaternion(state[:3], state[3:7]), plan.held[row])
        return math.dist(seen.points[plan.slave][row], expected) > _SLID

    def _posture(self) -> Posture:
        controller = self._controller
        assert controller.joints is not None
        tool, angles = (
            pose_from_quaternion(controller.state[:3], controller.state[3:7]),
            controller.joints.joints["angle"],
        )
        return Posture(tool, angles.copy(), self._gripper.width)

    def _sensor_problem(self) -> str:
        contact_detector = self._controller.contact_detector
        stale = (
            contact_detector
            and contact_detector.has_sensor
            and abs(self._controller.now - contact_detector.sensed_at) > _SENSOR_TIMEOUT
        )
        return "the force sensor sends nothing fresh" if stale else ""

    def planner(
        self, skill: Skill, slave: str = "", speed_scale: float = 1.0, repeats: int = 0, force: bool = False
    ) -> Callable[[], Routine]:
        """As `Controller.planner`."""
        controller, seen = self._controller, self._surroundings
        if controller.driver.commands_positions:  # with stiff gains it bounces off a table, and with soft ones it lags
            raise KvilError(
                "this driver commands positions, and cannot touch gently: use torque control, or no gripper"
            )
        goal = controller.admit(skill, slave, speed_scale, repeats, force)
        if self.links is None:
            raise NotReadyError(self.links_problem)
        if problem := self._sensor_problem():
            raise NotReadyError(problem)
        self._gripper.require_ready()
        if seen is None or abs(controller.now - seen.time) > goal.settings.perception_timeout + _SURVEY_PERIOD:
            raise NotReadyError("no recent surroundings from perception")
        then = controller.states.at(seen.time, goal.settings.state_timeout)
        if then is None or math.dist(then[:3], controller.state[:3]) > _AT_REST:
            raise NotReadyError("the arm has moved since its surroundings were seen")
        if unknown := {*skill.masters_of(goal.slave), goal.slave} - {HAND, *seen.surfaces}:
            raise NotReadyError(f"perception does not know the surface of the {min(unknown)}")
        return partial(self._dry_run, goal, self.links, self._posture(), seen)

    def _dry_run(self, goal: Admitted, links: Links, now: Posture, seen: Surroundings) -> Routine:
        return Routine(goal, links, now, seen, self._gripper.stays_as_it_is(goal, now, seen))

    def start(self, routine: Routine) -> None:
        """Begin a routine from `planner`."""
        first = routine.pieces[CARRY if routine.as_held else APPROACH]
        self._controller.start(first.plan, more_follows=not routine.as_held)
        self._routine, self._steps, self.progress = routine, self._run(routine, first), 0.0
        self._gripper.begin(routine.as_held)
        self.update()

    def update(self) -> None:
        """Go on as far as nothing is awaited."""
        if self._steps is None:
            return
        try:
            if self._controller.mode is Mode.MOVING:
                if problem := self._sensor_problem():
                    raise FaultError("stale_state", problem)
                self._gripper.watch()
                next(self._steps)
        except StopIteration:
            self.progress = 1.0
            self._controller.stop("done", "the goal was reached")
        except FaultError as fault:
            self._controller.stop(*fault.args)
        if self._controller.mode is not Mode.MOVING:
            self._steps, self._routine, self.phase = None, None, ""
            if self._sight is not None:
                self._controller.observe(self._sight)

    def _replan(self, work: Callable[[], None]) -> Steps:
        job = self._worker.submit(work)
        yield from until(self._controller, job.done, _PLANNING_TIMEOUT, "no_way", "planning the rest takes too long")
        if error := job.exception():  # whatever it is, the arm must go on being held
            raise FaultError("no_way", str(error))

    def _follow(self, routine: Routine, piece: Piece) -> Steps:
        controller, before = self._controller, self.progress
        left = sum(float(one.plan.time[-1]) for one in routine.pieces.values())
        while not controller.waiting:
            self.phase = piece.phases[controller.stage]
            self.progress = before + (1 - before) * controller.progress * float(piece.plan.time[-1]) / left
            yield
        del routine.pieces[next(phase for phase, one in routine.pieces.items() if one is piece)]

    def _make(self, routine: Routine, phase: str) -> Steps:
        piece = routine.pieces[phase]
        self._controller.proceed(piece.plan)
        yield from self._follow(routine, piece)

    def _run(self, routine: Routine, first: Piece) -> Steps:
        yield from self._follow(routine, first)
        yield from self._gripper.move(routine.option.ways[1].width, meanwhile=self._look(routine))
        if APPROACH in routine.pieces:
            yield from self._make(routine, APPROACH)
        if routine.option.grasp is not None:
            yield from self._make(routine, GRASP)
            yield from self._gripper.close(routine.option.grasp, routine.goal.settings.grip_force)
        while LIFT in routine.pieces:
            yield from self._make(routine, LIFT)
            yield from self._measure(routine)
        yield from self._make(routine, CARRY)
        if RELEASE in routine.pieces:
            yield from self._set_upright(routine)
            yield from self._make(routine, RELEASE)  # which ends only when something bears the load
            self.phase = RELEASE
            yield from self._gripper.move(routine.option.ways[-1].width)
            yield from self._make(routine, RETREAT)
        if self._gripper.is_empty:
            yield from self._gripper.move(routine.goal.settings.gripper_opening)

    def _look(self, routine: Routine) -> Steps:
        goal, since = routine.goal, self._controller.now
        patience, message = goal.settings.perception_timeout + _SURVEY_PERIOD, "no surroundings from perception"
        yield from until(
            self._controller,
            lambda: self._surroundings and self._surroundings.time > since,
            patience,
            "lost_perception",
            message,
        )
        assert self._surroundings is not None and self._sight is not None
        name = goal.skill.goal_of(HAND).master if goal.slave == HAND else goal.slave
        if (
            self._is_sure(name)
            and np.nanmedian(lengths(self._sight.points[name] - routine.first_sight.points[name])) > _MOVED
        ):
            raise FaultError("no_way", f"the {name} has been moved since the dry run")
        yield from self._replan(partial(routine.correct, self._posture(), self._surroundings))

    def _is_sure(self, name: str) -> bool:
        """Whether the newest sight shows an object well."""
        assert self._sight is not None and self._routine is not None
        sight, goal = self._sight, self._routine.goal
        fits = name in sight.points and sight.points[name].shape == goal.skill.shapes[name].shape
        return fits and sight.model_id == goal.seen.model_id and sight.confidence[name] >= goal.settings.min_confidence

    def _await_sight(self, goal: Admitted) -> Generator[None, None, bool]:
        """Returns whether a new sight shows the slave well. The gripper may hide it."""
        since = self._controller.now
        while not (self._sight and self._sight.time > since and self._is_sure(goal.slave)):
            if self._controller.now > since + goal.settings.perception_timeout:
                return False
            yield
        return True

    def _set_upright(self, routine: Routine) -> Steps:
        goal = routine.goal
        if goal.skill.stages[goal.slave][-1].role == BACK and (yield from self._await_sight(goal)):
            assert self._sight is not None
            yield from self._replan(partial(routine.set_upright, self._posture(), routine.corrected(self._sight)))

    def _measure(self, routine: Routine) -> Steps:
        """Whether the slave has come along, and how it sits. If it is hidden, it is taken to sit as planned."""
        goal = routine.goal
        is_seen = yield from self._await_sight(goal)
        assert self._sight is not None
        now, newest = self._posture(), routine.corrected(self._sight)
        points = routine.corrected(routine.first_sight).points | {
            name: newest.points[name] for name in goal.skill.shapes if self._is_sure(name)
        }
        if is_seen:
            risen = np.nanmean(self._sight.points[goal.slave][:, 2] - routine.first_sight.points[goal.slave][:, 2])
            if risen < LIFTING / 3:
                raise FaultError("missed_grasp", f"the {goal.slave} has not come along with the gripper")
        elif self._gripper.holds:
            points[goal.slave] = routine.expected_points(now.tool)
        else:
            raise FaultError(
                "missed_grasp", f"neither the camera nor the fingers can tell that the {goal.slave} is held"
            )
        yield from self._replan(partial(routine.carry, now, replace(newest, points=points)))
