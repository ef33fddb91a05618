"""From a goal and a situation to segments, for an arm with a gripper. Each plan takes long enough for another thread.

A task is planned whole before the arm moves, and again from wherever the arm is: at the grasp, after the lift, after
a disturbance and after a stop.
"""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from kvil_ros.documents.tracks import HAND
from kvil_ros.geometry.fit import lengths
from kvil_ros.geometry.rigid import invert, transform
from kvil_ros.planning import hand_options, options
from kvil_ros.planning.admission import Admitted, hand_touches
from kvil_ros.planning.carrying import lifting
from kvil_ros.planning.collision.alignment import with_aligned
from kvil_ros.planning.collision.cell import Cell
from kvil_ros.planning.collision.links import Links
from kvil_ros.planning.collision.mapping import mapped
from kvil_ros.planning.collision.reach import NoPathError
from kvil_ros.planning.joints import JointMotion, contents, joint_of
from kvil_ros.planning.motions import MotionBuilder
from kvil_ros.planning.options import AS_SHOWN, Option, Variant
from kvil_ros.planning.paths import APPROACH, GRASP, RELEASE, RETREAT, TOUCH, PathSegment, curved, progress
from kvil_ros.planning.segments import (
    Condition,
    Grip,
    Monitor,
    Motion,
    MoveFingers,
    MoveRole,
    Release,
    Replan,
    Rest,
    Segment,
    TaskPlan,
    Verify,
)
from kvil_ros.planning.situation import Held, Situation
from kvil_ros.planning.validation import ON_THE_WAY, TrajectoryValidator
from kvil_ros.skill.model import BACK, PINCH

_NEAR_ENOUGH = 0.004  # metres, which the next path makes up for
_HANGING = 0.01  # metres above the table from which a load hangs free
_AROUND, _PINCHED = 0.1, 0.03  # metres: round an object that are remembered, and round a pinch that come along
_LETTING_GO = 0.02  # metres by which the fingers part from a handle
_ALL = Monitor.TARGET | Monitor.LOAD | Monitor.PATH


def _roles(paths: list[PathSegment], needs_tracking: bool, is_for_a_goal: bool) -> list[MoveRole]:
    """For each path, which object it goes to and whether it reaches a goal, for the executor's monitors.

    A path that names no object goes to the last one named. After the skill's last goal none is needed, unless all the
    paths are `is_for_a_goal`. With `needs_tracking`, that object must stay in view meanwhile.
    """
    names = [path.move.stage.master if path.move else path.meets for path in paths]
    last = len(paths) if is_for_a_goal else max((n for n, path in enumerate(paths) if path.reaches), default=len(paths))
    roles, target = [], next(filter(None, names), "")
    for number, (path, name) in enumerate(zip(paths, names)):
        target = name or target if number <= last else ""
        roles.append(MoveRole(path.phase, target, needs_tracking, path.reaches))
    return roles


class TaskPlanner:
    """Plans one goal from one situation. With `has_begun`, a close call is not refused half done."""

    def __init__(self, links: Links, goal: Admitted, now: Situation, has_begun: bool) -> None:
        self._scene, self._now, self._as_seen = mapped(links, goal.settings, now), now, goal
        self._goal = replace(goal, seen=self._scene.corrected(goal.seen), tool=now.tool)
        self._masters = goal.skill.masters_of(goal.slave)
        if unknown := {*self._masters, goal.slave} - {HAND, *self._scene.surroundings.surfaces}:
            raise NoPathError(f"perception does not know the surface of the {min(unknown)}")
        if now.held is None and now.seen is not None and goal.slave != HAND:
            self._scene = replace(self._scene, surroundings=with_aligned(self._scene.surroundings, goal.slave))
        self._cell = Cell(links, now, self._scene, goal.slave, goal.settings)
        self._cell.caution = ON_THE_WAY if has_begun else 1.0
        self._has_joint = joint_of(goal) is not None
        if self._has_joint:  # what lies in a drawer is not in its way
            self._cell.of_load |= contents(self._scene.surroundings.surfaces[goal.slave], self._cell.obstacles.points)
        self._surfaces = {
            name: transform(self._scene.correction, points)
            for name, points in self._scene.surroundings.surfaces.items()
        }
        self._empty = MotionBuilder(goal.settings, goal.speed_scale)

    def _validator(self) -> TrajectoryValidator:
        return TrajectoryValidator(self._cell, self._now.angles, self._masters)

    def _first_valid(self, candidates: Iterable[Option], validator: TrajectoryValidator | None = None) -> Option:
        """The first candidate that is free of collisions and within reach, with any detours.

        A risky one is taken only if no safer one turns up. Raises a `NoPathError` if none is valid.
        """
        validator, by_risk = validator or self._validator(), dict[int, Option]()
        try:
            for option in candidates:
                if paths := validator.validated(option.paths, option.variant):
                    by_risk.setdefault(validator.risk, replace(option, paths=paths))
                if 0 in by_risk or validator.is_spent:
                    break
        except NoPathError:  # a later candidate could not even be made
            if not by_risk:
                raise
        if not by_risk:
            raise NoPathError(validator.objection)
        return by_risk[min(by_risk)]

    def _plan(self, segments: list[Segment], option: Option, held: Held | None = None) -> TaskPlan:
        """The plan of these `segments`.

        It also keeps the whole `option`, and the time that its later paths will take.
        """
        planned = {id(path) for segment in segments if isinstance(segment, Motion) for path in segment.paths}
        later = [replace(path, move=None, verbatim=False) for path in option.paths if id(path) not in planned]
        seconds = float(self._empty.plan(later).time[-1]) if later else 0.0
        return TaskPlan(segments, self._now.tool, self._scene, self._cell, option, held, seconds)

    def _motion(self, paths: list[PathSegment], monitors: Monitor, target: str = "") -> Motion:
        """A motion that the fingertips lead, towards the object `target`. Any load just goes along."""
        roles = [MoveRole(path.phase, target) for path in paths]
        return Motion(plan=self._empty.plan(paths), roles=roles, paths=paths, monitors=monitors)

    def _options(self, validator: TrajectoryValidator, weight: float, open_loop: bool) -> Iterator[Option]:
        """The candidate plans for a load of `weight` newtons, the best first.

        Which ones come later depends on how the earlier ones fared with the `validator`.
        """
        scene = self._goal, self._cell, self._surfaces
        if self._has_joint:
            yield from hand_options.operating(*scene)
            return
        if self._goal.slave != HAND:
            taking = options.Taking(*scene, weight, open_loop)
            yield from taking.likeliest()
            yield from taking.leaning(validator.near_misses())
            yield from taking.others(
                lambda paths: validator.can_begin(self._approached(Option(paths)).paths), validator.rules_out
            )
            return
        stages = hand_touches(self._goal.skill)
        pinches = stages[0].touch is not None and stages[0].touch.kind == PINCH
        yield from hand_options.pinching(*scene, stages[0]) if pinches else hand_options.pressing(*scene, stages)

    def _approached(self, option: Option) -> Option:
        """The option, with a path put before it from the tool's present pose to where it hovers."""
        travel = PathSegment(APPROACH, curved(self._now.tool, option.paths[0].poses[0]), self._now.width, flexible=True)
        return replace(option, paths=[travel, *option.paths])

    def approach(self, weight: float, open_loop: bool = False) -> TaskPlan:
        """From an empty gripper to where it hovers. The whole task is checked, for a load of `weight` newtons.

        With `open_loop`, the plan is for a controller that will not look at the load again.
        """
        validator = self._validator()
        option = self._first_valid(map(self._approached, self._options(validator, weight, open_loop)), validator)
        travel, first, *_ = option.paths
        segments = [
            self._motion([travel], Monitor.TARGET | Monitor.PATH, first.meets),
            MoveFingers(width=first.width),
            Replan(rest=Rest.CORRECTION, target=first.meets, precondition=Condition.TARGET_IN_PLACE),
        ]
        return self._plan(segments, option)

    def correction(self, before: TaskPlan, weight: float) -> TaskPlan:
        """Plan on from where the gripper hovers, up to the grasp of a load of `weight` newtons and its lift.

        The camera now sees the arm near the object. So the plan from `before` is moved by the calibration's error
        there.
        """
        assert before.option is not None and before.scene is not None
        change = self._scene.correction @ invert(before.scene.correction)
        paths = [replace(path, poses=change @ path.poses) for path in before.option.paths[1:]]
        option = self._first_valid([self._approached(replace(before.option, paths=paths))])
        travel, first, *rest = option.paths
        watching = Monitor.TARGET | Monitor.PATH
        segments: list[Segment] = []
        if progress(travel.poses)[-1] >= _NEAR_ENOUGH:
            segments.append(self._motion([travel], watching, first.meets))
        if option.grasp is None:
            presses = [first, *rest]
            segments += [
                replace(self._motion(presses, watching), roles=_roles(presses, False, False)),
                MoveFingers(width=self._goal.settings.gripper_opening),
                Verify(),
            ]
            return self._plan(segments, option)
        segments.append(self._motion([first], watching, first.meets))
        if self._has_joint:
            grip = Grip(phase=GRASP, held=self._held_part(rest[0]), postcondition=Condition.GRIPPED)
            return self._plan([*segments, grip, *self._along_joint(*rest)], option)
        segments += self._pinch(option) if self._goal.slave == HAND else self._lift(option, weight)
        return self._plan(segments, option)

    def _held_part(self, path: PathSegment) -> Held:
        """A drawer or a door as a load. It has no opening, since nothing is to carry its weight or to set it down."""
        assert path.grasped is not None
        return Held(self._goal.slave, self._as_seen.points_of(self._goal.slave), path.grasped, path.width)

    def _along_joint(self, path: PathSegment, away: PathSegment) -> list[Segment]:
        """The segments that move a held part along its joint by one `path`, let go, go `away`, and verify."""
        slave, body = self._goal.slave, self._masters[0]
        plan = replace(self._empty.plan([path]), slave=slave)
        return [
            Motion(plan=plan, roles=[MoveRole(path.phase, body, reaches=True)], paths=[path], monitors=Monitor.TARGET),
            Release(phase=RELEASE, width=away.width, retreat=away.poses),
            Motion(plan=self._empty.plan([away]), roles=[MoveRole(RETREAT)], paths=[away], retraces=True),
            MoveFingers(width=self._goal.settings.gripper_opening),
            Verify(),
        ]

    def _pinch(self, option: Option) -> list[Segment]:
        """The segments that grip a part of the target, pull it along the option's last path, and verify."""
        pull, cell = option.paths[-1], self._cell
        grasped = cell.as_seen(pull.poses[0])
        surface, middle = (
            self._scene.surroundings.surfaces[pull.meets],
            grasped @ cell.jaws.placement @ cell.jaws.middle,
        )
        part = surface[lengths(surface - middle[:3, 3]) < _PINCHED]
        held = Held(pull.meets, part, grasped, pull.width, pulled_to=pull.poses[-1])
        grip = Grip(phase=GRASP, held=held, target=pull.meets, precondition=Condition.TARGET_IN_PLACE)
        return [replace(grip, postcondition=Condition.GRIPPED), self._motion([pull], Monitor.LOAD), Verify()]

    def _lift(self, option: Option, weight: float) -> list[Segment]:
        """The segments that grip a load of `weight` newtons, lift it, and plan again."""
        lift, grasp, slave, seen = option.paths[2], option.grasp, self._goal.slave, self._scene.surroundings
        assert grasp is not None and lift.grasped is not None and self._cell.load is not None
        around = seen.points[lengths(seen.points - self._cell.load.centre) < self._cell.load.radius + _AROUND]
        points = self._as_seen.points_of(slave)
        held = Held(slave, points, lift.grasped, grasp.width, grasp.opening, weight, grasp.twist, around)
        return [
            Grip(phase=GRASP, held=held, postcondition=Condition.GRIPPED),
            replace(self._motion([lift], Monitor.LOAD), postcondition=Condition.LIFTED),
            Replan(rest=Rest.TASK, monitors=Monitor.LOAD),
        ]

    def further_lift(self) -> TaskPlan | None:
        """A plan to lift the load more, if it has sagged onto the table, and else None.

        It would sag further on the way.
        """
        now, held = self._now, self._now.held
        assert held is not None
        if self._cell.load_heights(now.tool[None], held.grasped)[0] < _HANGING:
            with suppress(NoPathError):
                option = self._first_valid([Option([lifting(now.tool, now.width, held.grasped)])])
                lift = replace(self._motion(option.paths, Monitor.LOAD), postcondition=Condition.LIFTED)
                return self._plan([lift, Replan(rest=Rest.TASK, monitors=Monitor.LOAD)], option, held)
        return None

    def _carrying(self, points: np.ndarray, held: Held | None, variants: Iterable[Variant]) -> Iterator[Option]:
        """One option for each variant, for a load with those (P, 3) `points` in the tool's frame.

        What was in the gripper at the start is never let go, and its way back ends where it was then.
        """
        goal, opening = self._goal, held.opening if held else 0.0
        goes_back = goal.skill.stages[goal.slave][-1].role == BACK
        puts_down = held is not None and goal.skill.grip_of(goal.slave).lets_go and (opening > 0 or not goes_back)
        for variant in variants:
            paths = options.skill_paths(goal, self._cell, points, held.grasped if held else None, variant, puts_down)
            away = options.leaving(paths[-1], opening) if opening and puts_down else []
            yield Option([replace(path, width=self._now.width) for path in paths] + away, None, variant)

    def carrying(self, variant: Variant = AS_SHOWN) -> TaskPlan:
        """The skill's own motion, for a load as it sits in the gripper, or for the gripper as a hand.

        The `variant` of an earlier plan is tried first.
        """
        goal, held, now = self._goal, self._now.held, self._now
        if self._has_joint:
            opening = min(now.width + _LETTING_GO, goal.settings.gripper_opening)
            paths = hand_options.along_joint(JointMotion(goal), self._cell, now.tool, now.width, opening)
            option = self._first_valid([Option(paths)])
            return self._plan(self._along_joint(*option.paths), option, self._held_part(option.paths[0]))
        if held is None and goal.slave != HAND:  # somebody has put it there
            grasped = self._cell.as_seen(goal.tool_when_seen)
            held = Held(goal.slave, transform(grasped, goal.held()), grasped, self._now.width)
        points = goal.held() if held is None else held.in_tool
        variants = [*dict.fromkeys([variant, AS_SHOWN]), *options.turns_of(goal, self._surfaces)]
        option = self._first_valid(self._carrying(points, held, variants))
        lets_go, stages = option.paths[-1].phase == RETREAT, goal.skill.stages[goal.slave]
        paths = option.paths[:-2] if lets_go else option.paths
        builder = replace(
            self._empty,
            slave=goal.slave,
            held=points,
            keypoint=stages[0].constraints[0].keypoint,
            masters={name: goal.points_of(name) for name in self._masters},
        )
        roles = _roles(paths, True, stages[-1].role != BACK)
        segments: list[Segment] = [
            Motion(plan=builder.plan(paths), roles=roles, paths=paths, monitors=_ALL, is_last=not lets_go)
        ]
        if lets_go and stages[-1].role == BACK:
            segments.append(Replan(rest=Rest.SETTING_DOWN, monitors=Monitor.LOAD))
        elif lets_go:
            segments += letting_go(self._empty, option.paths[-2:], stages[-1].master)
        return self._plan([*segments, Verify()], option, held)


def letting_go(
    builder: MotionBuilder, paths: list[PathSegment], target: str = ""
) -> tuple[Motion, Release, Motion, MoveFingers]:
    """Lower the load until something bears it, open, and back away along the last of the `paths`.

    With a `target` that it is left on, the camera must first show that in place.
    """
    *lowering, away = paths
    roles, monitors = [MoveRole(TOUCH, target)] * len(lowering), Monitor.TARGET | Monitor.LOAD
    looks = Condition.TARGET_IN_PLACE if target else Condition.NONE
    return (
        Motion(plan=builder.plan(lowering), roles=roles, paths=lowering, monitors=monitors),
        Release(phase=RELEASE, width=away.width, retreat=away.poses, target=target, precondition=looks),
        Motion(plan=builder.plan([away]), roles=[MoveRole(RETREAT)], paths=[away], retraces=True),
        MoveFingers(width=builder.settings.gripper_opening),
    )
