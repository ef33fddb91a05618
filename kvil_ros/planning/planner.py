"""The dry run of a whole task, and its corrections on the way. All of it takes long enough for another thread."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import groupby

import numpy as np

from kvil_ros.control.plan import Plan
from kvil_ros.control.scene import Observation
from kvil_ros.errors import KvilError
from kvil_ros.geometry.fit import fit_pose
from kvil_ros.geometry.rigid import invert, rotation_vector_of, transform
from kvil_ros.planning import options
from kvil_ros.planning.admission import Admitted
from kvil_ros.planning.carrying import lifting
from kvil_ros.planning.collision.cell import Cell
from kvil_ros.planning.collision.links import Links
from kvil_ros.planning.collision.reach import NoPathError
from kvil_ros.planning.motions import piece
from kvil_ros.planning.options import AS_SHOWN, Option, Variant
from kvil_ros.planning.paths import (
    APPROACH,
    CAREFUL,
    CARRY,
    RELEASE,
    STAND_OFF,
    TOUCH,
    PathSegment,
    curved,
    progress,
    turned,
)
from kvil_ros.planning.validation import TrajectoryValidator
from kvil_ros.skill.model import BACK, GOAL, PINCH, PRESS, Skill, Stage
from kvil_ros.surroundings import Surroundings
from kvil_ros.tracks import HAND

_NEAR_ENOUGH = 0.004  # metres, which the next way makes up for
_UPRIGHT = np.radians(3), np.radians(35)  # of a load that is put back: less does no harm, and more is a wrong fit
_HANGING, _MOST_LIFTS = 0.01, 3  # metres above the table from which a load hangs free, and lifts to get it there
_ON_THE_WAY = 0.6  # of the margins, which a routine that has begun must keep: a close call is not refused half done


@dataclass(frozen=True, eq=False)
class Posture:
    """The arm now: the tool's (4, 4) pose, the joints' (N,) angles, and the metres between the fingers."""

    tool: np.ndarray
    angles: np.ndarray
    width: float


@dataclass(frozen=True, eq=False)
class Piece:
    """A `plan`, and the phase of each of its moves."""

    plan: Plan
    phases: list[str]


def hand_touches(skill: Skill) -> list[Stage]:
    """A hand's goals, if it presses at all of them, or pinches at the only one. Otherwise its way is the task."""
    goals = [stage for stage in skill.stages[HAND] if stage.role == GOAL]
    kinds = [stage.touch and stage.touch.kind for stage in goals]
    if PINCH in kinds and len(kinds) > 1:
        raise KvilError("the hand pinches and also does something else: teach the pinch as a skill of its own")
    return goals if all(kind in (PRESS, PINCH) for kind in kinds) else []


class Routine:
    """Making one is the dry run. With `as_held`, the gripper is left as it is, and the skill begins where the arm is.

    Attributes:
        option: The one that was chosen, with its ways as they were last corrected.
        pieces: What is left to do, by the first phase of each. Touches belong to CARRY, but for the one that ends
            in letting go, which is RELEASE.
        goal: With the newest sight that a plan was made from, corrected.
        first_sight: That of the dry run, as the camera showed it.
    """

    def __init__(self, goal: Admitted, links: Links, now: Posture, seen: Surroundings, as_held: bool) -> None:
        self.as_held, self.first_sight, self._seen = as_held, goal.seen, seen
        self._masters, self._lifts = goal.skill.masters_of(goal.slave), 1
        self._cell = cell = Cell(links, now.angles, now.width, seen, goal.slave, goal.settings)
        self.goal = replace(goal, seen=self.corrected(goal.seen))
        if as_held:
            held, grasped = self.goal.held(), None if goal.slave == HAND else cell.as_seen(goal.tool)
            variants = [AS_SHOWN, *options.turns_of(self.goal, self._surfaces)]
            self._choose(self._carrying(now, held, grasped, variants), self._validator(now), held)
        else:
            validator = self._validator(now)
            self._choose((self._approached(option, now) for option in self._options(validator)), validator)
        cell.caution = _ON_THE_WAY

    @property
    def _surfaces(self) -> dict[str, np.ndarray]:
        return {name: transform(self._cell.correction, points) for name, points in self._seen.surfaces.items()}

    def corrected(self, seen: Observation) -> Observation:
        """With its objects where they are, as far as the sight of the arm tells."""
        points = {name: transform(self._cell.correction, points) for name, points in seen.points.items()}
        return replace(seen, points=points)

    def _options(self, validator: TrajectoryValidator) -> Iterator[Option]:
        """The best first. Which ones come later depends on how the earlier ones fared with the `validator`."""
        scene = self.goal, self._cell, self._surfaces
        if self.goal.slave != HAND:
            taking = options.Taking(*scene)
            yield from taking.likeliest()
            yield from taking.leaning(validator.near_misses())
            yield from taking.others()
            return
        stages = hand_touches(self.goal.skill)
        pinches = stages[0].touch is not None and stages[0].touch.kind == PINCH
        yield from options.pinching(*scene, stages[0]) if pinches else options.pressing(*scene, stages)

    @staticmethod
    def _approached(option: Option, now: Posture) -> Option:
        travel = PathSegment(APPROACH, curved(now.tool, option.ways[0].poses[0]), now.width, flexible=True)
        return replace(option, ways=[travel, *option.ways])

    def _carrying(
        self, now: Posture, held: np.ndarray, grasped: np.ndarray | None, variants: Iterable[Variant]
    ) -> Iterator[Option]:
        """What was held at the start is never let go, and its way back ends where it was then."""
        grasp, skill, slave = None if self.as_held else self.option.grasp, self.goal.skill, self.goal.slave
        puts_down = (
            slave != HAND
            and skill.grip_of(slave).lets_go
            and not (self.as_held and skill.stages[slave][-1].role == BACK)
        )
        for variant in variants:
            ways = options.skill_ways(self.goal, self._cell, held, grasped, variant, puts_down)
            away = options.leaving(ways[-1], grasp.opening) if grasp and puts_down else []
            yield Option([replace(way, width=now.width) for way in ways] + away, grasp, variant)

    def _validator(self, now: Posture) -> TrajectoryValidator:
        return TrajectoryValidator(self._cell, now.angles, self._masters)

    def _choose(
        self, candidates: Iterable[Option], validator: TrajectoryValidator, held: np.ndarray | None = None
    ) -> None:
        for option in candidates:
            if ways := validator.validated(option.ways, option.variant):
                self.option, self.pieces = replace(option, ways=ways), self._pieces(ways, held)
                return
            if validator.is_spent:
                break
        raise NoPathError(validator.objection)

    def _piece_of(self, way: PathSegment) -> str:
        if way.bears and not self.as_held:
            return RELEASE
        return CARRY if way.phase == TOUCH else way.phase

    def _pieces(self, ways: list[PathSegment], held: np.ndarray | None) -> dict[str, Piece]:
        masters, pieces = {name: self.goal.points_of(name) for name in self._masters}, {}
        for phase, group in groupby(ways, self._piece_of):
            own = list(group)
            plan = piece(own, self.goal, masters, held if phase == CARRY else None)
            pieces[phase] = Piece(plan, [way.phase for way in own])
        return pieces

    def correct(self, now: Posture, seen: Surroundings) -> None:
        """The gripper hovers, and `seen` shows it: move the rest by what the camera is off there."""
        before = self._cell.correction
        self._cell.correct(now.angles, seen)
        change = self._cell.correction @ invert(before)
        ways = [replace(way, poses=change @ way.poses) for way in self.option.ways[1:]]
        self._choose([self._approached(replace(self.option, ways=ways), now)], self._validator(now))
        if progress(self.option.ways[0].poses)[-1] < _NEAR_ENOUGH:
            del self.pieces[APPROACH]

    def expected_points(self, tool: np.ndarray) -> np.ndarray:
        """The slave's (P, 3), if it sits in the gripper as planned and the tool is at a (4, 4) pose."""
        grasped = next(way.grasped for way in self.option.ways if way.grasped is not None)
        return transform(tool @ invert(grasped), self.first_sight.points[self.goal.slave])

    def _move_of_slave(self, seen: Observation) -> np.ndarray:
        """(4, 4), from the first sight to this one."""
        before, after = (replace(self.goal, seen=one).points_of(self.goal.slave) for one in (self.first_sight, seen))
        return fit_pose(before, after)

    def carry(self, now: Posture, seen: Observation) -> None:
        """The slave is lifted, and `seen` has it and its masters: make the skill's ways for how it really sits.

        One that has sagged onto the table will sag further. Then the only piece is another LIFT.
        """
        self.goal = goal = replace(self.goal, seen=seen, tool=now.tool, tool_when_seen=now.tool)
        grasped, held = invert(self._move_of_slave(seen)) @ now.tool, goal.held()
        if self._lifts < _MOST_LIFTS and self._cell.load_heights(now.tool[None], grasped)[0] < _HANGING:
            self._lifts += 1
            with suppress(NoPathError):
                self._choose([replace(self.option, ways=[lifting(now.tool, now.width, grasped)])], self._validator(now))
                return
        variants = [*dict.fromkeys([self.option.variant, AS_SHOWN]), *options.turns_of(goal, self._surfaces)]
        self._choose(self._carrying(now, held, grasped, variants), self._validator(now), held)

    def set_upright(self, now: Posture, seen: Observation) -> None:
        """The slave hovers over where it stood: undo its creep in the grip, or it would land on an edge and fall flat.

        If the arm cannot do that, the slave is put down as it is.
        """
        jaws = self._cell.jaws
        move, fingers = self._move_of_slave(seen), now.tool @ jaws.placement
        # Between two fingers it turns about one axis only, which also leaves out what a round shape hides.
        angle = float(rotation_vector_of(move @ invert(self._cell.correction)) @ fingers[:3, 0])
        if not _UPRIGHT[0] < abs(angle) < _UPRIGHT[1]:
            return
        *_, push, away = self.option.ways
        poses, grasped = turned(now.tool, fingers @ jaws.middle, -angle), invert(move) @ now.tool
        turn = PathSegment(TOUCH, poses, now.width, grasped, speed=CAREFUL, bears=True)
        height = float(poses[-1, 2, 3] - (self._cell.correction @ grasped)[2, 3])  # a sagging load was carried higher
        push = replace(push, poses=poses[[-1] * len(push.poses)], grasped=grasped, depth=max(height, STAND_OFF))
        with suppress(NoPathError):
            self._choose(
                [replace(self.option, ways=[turn, push, *options.leaving(push, away.width)])], self._validator(now)
            )
