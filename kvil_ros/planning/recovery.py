"""Plans that need no skill: take the load back, set it down upright on a free support, and step back.

`stands` is the tool's (4, 4) pose in the base frame with which the load `held` would stand as it did before the grasp.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from kvil_ros.control.settings import ControlSettings
from kvil_ros.geometry.fit import lengths
from kvil_ros.geometry.rigid import invert, pose_from, rotation_between, rotation_vector_of, transform
from kvil_ros.planning import options
from kvil_ros.planning.collision.cell import Cell
from kvil_ros.planning.collision.links import Links
from kvil_ros.planning.collision.mapping import ITS_OWN, apart_from, mapped
from kvil_ros.planning.collision.reach import NoPathError
from kvil_ros.planning.motions import MotionBuilder
from kvil_ros.planning.paths import (
    CAREFUL,
    LIFTING,
    RETREAT,
    STAND_OFF,
    TOUCH,
    UP,
    PathSegment,
    curved,
    pose_distances,
    pushing,
    shifted,
    spaced,
    turned,
)
from kvil_ros.planning.planner import letting_go
from kvil_ros.planning.retracing import way_back
from kvil_ros.planning.segments import Condition, Monitor, Motion, MoveRole, Seat, Segment, TaskPlan
from kvil_ros.planning.situation import Held, Situation, Trail
from kvil_ros.planning.validation import ON_THE_WAY, TrajectoryValidator

# Radians by which a load has crept in the grip: less does no harm, and more is a wrong fit or cannot be undone.
_LEAST_CREEP, _MOST_CREEP = np.radians([2, 35])
_CLEAR_TILT = np.radians(2)  # about another axis. A hat that lands on its stand with 3 degrees leans by 9
_SPOT_STEP, _SPOT_REACH, _SPOTS = 0.05, 0.35, 40  # metres between other places and from its own, and how many are tried
_OVER_ITS_PLACE, _RESTING = 0.008, 0.015  # metres: from the line along which it was lifted, and above the table
_SUPPORTED = 0.95  # of a footprint, in which the camera must see the table
_THERE = 0.003  # metres, with turns counted in
_OCCUPIED = 8  # points of the cloud


def _turn_in_the_grip(move: np.ndarray, fingers: np.ndarray) -> tuple[np.ndarray, float]:
    """A (4, 4) hinge at the `fingers`' pose, and the radians about its x axis by which a load is not as it stood.

    `move` is the load's (4, 4) motion since then. Between two fingers it creeps about their axis only, which also
    leaves out what a round shape hides. But closing fingers tilt a thin part until it lies flat between them.
    """
    creep = float(rotation_vector_of(move) @ fingers[:3, 0])
    tilt = rotation_vector_of(rotation_between(UP, move[:3, 2]))
    if lengths(np.cross(tilt, fingers[:3, 0])) < _CLEAR_TILT:
        return fingers, creep
    return pose_from(rotation_between(np.array([1.0, 0, 0]), tilt), fingers[:3, 3]), float(lengths(tilt))


def _height_above(held: Held, tool: np.ndarray, stands: np.ndarray) -> float:
    """Metres by which a load may have to be lowered from the `tool`'s (4, 4) pose until it stands.

    One that the closing fingers have tilted is higher than the tool says.
    """
    points = np.vstack([np.zeros(3), held.in_tool.mean(0)])
    return float((transform(tool, points) - transform(stands, points))[:, 2].max())


class RecoveryPlanner:
    """Plans from one situation, at a `speed_scale` of the usual pace."""

    def __init__(self, links: Links, settings: ControlSettings, now: Situation, speed_scale: float = 1.0) -> None:
        self._now, self._scene = now, mapped(links, settings, now)
        self._cell = Cell(links, now, self._scene, now.held.name if now.held else "", settings)
        self._cell.caution, self._builder = ON_THE_WAY, MotionBuilder(settings, speed_scale)

    def _plan(self, segments: list[Segment], held: Held | None) -> TaskPlan:
        return TaskPlan(segments, self._now.tool, scene=self._scene, cell=self._cell, held=held)

    def _validated(self, paths: list[PathSegment]) -> list[PathSegment]:
        """The paths, with any detours that they need. Raises a `NoPathError` if they collide or are out of reach."""
        validator = TrajectoryValidator(self._cell, self._now.angles, [])
        if (valid := validator.validated(paths, None)) is None:
            raise NoPathError(validator.objection)
        return valid

    def _going_back(self, path: PathSegment) -> Motion:
        """A path as a motion during which the load and the rest of the path are watched."""
        plan, monitors = self._builder.plan([path]), Monitor.LOAD | Monitor.PATH
        return Motion(plan=plan, roles=[MoveRole(RETREAT)], paths=[path], monitors=monitors, retraces=True)

    def _is_taken(self, held: Held, stands: np.ndarray) -> bool:
        """Whether something new is on the table where the load would stand, with the tool at that (4, 4) pose."""
        seen, cell = self._scene.surroundings, self._cell
        if cell.load_heights(stands[None], held.grasped)[0] > ITS_OWN:  # on a stand, which the load has hidden
            return False
        points = seen.points[apart_from(seen.points, held.around, ITS_OWN / 2)]
        points = points[seen.heights(points) < 2 * LIFTING]
        beneath = points - np.outer(seen.heights(points), seen.table[:3])
        return np.count_nonzero(~apart_from(beneath, cell.footprint(stands, held.grasped), ITS_OWN / 2)) > _OCCUPIED

    def _other_places(self, held: Held, stands: np.ndarray) -> Iterator[np.ndarray]:
        """(3,) offsets from where the load stood to places in which the camera sees bare table, the nearest first."""
        view, steps = self._scene.surroundings.view, np.arange(-_SPOT_REACH, _SPOT_REACH + 1e-6, _SPOT_STEP)
        offsets = np.array([(x, y, 0.0) for x in steps for y in steps])
        for offset in offsets[np.argsort(lengths(offsets))][1:] if view else ():
            there = shifted(stands, offset)
            if view and view.shares(self._cell.footprint(there, held.grasped))[0] > _SUPPORTED:
                yield offset - self._cell.load_heights(there[None], held.grasped)[0] * UP

    def _above_the_table(self, trail: Trail) -> Trail:
        """The trail, raised where a load that has sagged would pass the table more closely than it was lifted."""
        if (held := self._now.held) is None or self._cell.load is None:
            return trail
        poses = trail.poses.copy()
        poses[:, 2, 3] += np.clip(LIFTING - self._cell.load_heights(poses, held.grasped), 0.0, 2 * LIFTING)
        return replace(trail, poses=poses)

    def returning(self, to_set_down: bool) -> TaskPlan:
        """Back along the trail, round whatever has entered it.

        With `to_set_down`, it ends above a support: where the load stood or, if that is taken, a free place beside it.
        """
        now, held = self._now, self._now.held
        assert now.trail is not None
        over_it = shifted(now.trail.poses[0], np.outer(np.linspace(0, 2.2 * LIFTING, 12), UP))  # after further lifts
        hovers = held is not None and pose_distances(over_it, now.tool).min() < _OVER_ITS_PLACE
        path = None if hovers else way_back(self._above_the_table(now.trail), now.tool)
        path = path and replace(path, width=now.width, grasped=held.grasped if held else None)
        stands = shifted(now.trail.poses[0], -LIFTING * UP)
        try:
            if held is not None and to_set_down and self._is_taken(held, stands):
                raise NoPathError(f"something stands where the {held.name} stood")
            segments: list[Segment] = [self._going_back(self._validated([path])[0])] if path else []
            return self._plan(segments, held and replace(held, offset=np.zeros(3)))
        except NoPathError:
            if held is None or not to_set_down or (plan := self._elsewhere(held, stands)) is None:
                raise
            return plan

    def _elsewhere(self, held: Held, stands: np.ndarray) -> TaskPlan | None:
        """A plan that takes the load above the nearest free place on the table, or None if none can be reached.

        `stands` is the tool's (4, 4) pose with which the load would stand in its old place.
        """
        now = self._now
        for _, offset in zip(range(_SPOTS), self._other_places(held, stands)):
            hovers = shifted(stands, offset + LIFTING * UP)
            above = shifted(hovers, max(now.tool[2, 3] - hovers[2, 3], 0.0) * UP)
            travel = PathSegment(RETREAT, spaced(np.array([now.tool, above, hovers])), now.width, held.grasped)
            with suppress(NoPathError):
                paths = self._validated([replace(travel, flexible=True), *self._lowering(held, hovers, LIFTING)])
                return self._plan([self._going_back(paths[0])], replace(held, offset=offset))
        return None

    def _lowering(self, held: Held, tool: np.ndarray, depth: float) -> list[PathSegment]:
        """The paths down by force from a (4, 4) pose to a support about `depth` metres below, and then away."""
        push = replace(pushing(tool[None], -UP), width=self._now.width, grasped=held.grasped, bears=True)
        push = replace(push, depth=max(depth, STAND_OFF))
        return [push, *options.leaving(push, held.opening)]

    def _straightening(self, held: Held, fingers: np.ndarray, creep: float) -> PathSegment:
        """The path that turns the load back by `creep` radians, about the x axis of the (4, 4) pose `fingers`.

        One that has sagged onto the table is rolled about the edge on which it rests.
        """
        now, cell = self._now, self._cell
        assert cell.load is not None
        turn = PathSegment(TOUCH, turned(now.tool, fingers, -creep), now.width, held.grasped, speed=CAREFUL, bears=True)
        if cell.load_heights(now.tool[None], held.grasped)[0] > _RESTING:
            return turn
        outline = transform(now.tool @ invert(held.grasped), cell.load.outline)
        poses = turned(now.tool, pose_from(fingers[:3, :3], outline[outline[:, 2].argmin()]), -creep)
        poses = shifted(poses, np.outer(np.linspace(0, _RESTING / 3, len(poses)), UP))
        return replace(turn, poses=poses, speed=CAREFUL / 2, relative=True, strained=UP)

    def setting_down(self) -> TaskPlan:
        """The load hovers over its support. Its creep in the grip is undone first, or it would land on an edge.

        If the arm cannot do that, the load is put down as it is.
        """
        now, held, cell = self._now, self._now.held, self._cell
        assert held is not None
        stands = shifted(cell.correction @ held.grasped, held.offset)
        hinge, creep = _turn_in_the_grip(now.tool @ invert(stands), now.tool @ cell.jaws.placement @ cell.jaws.middle)
        if abs(creep) > _MOST_CREEP:
            raise NoPathError(f"the {held.name} has turned too far in the grip to be set down upright")
        paths = self._lowering(held, now.tool, _height_above(held, now.tool, stands))
        if abs(creep) > _LEAST_CREEP:
            turn = self._straightening(held, hinge, creep)
            height = _height_above(held, turn.poses[-1], stands)
            with suppress(NoPathError):
                paths = self._validated([turn, *self._lowering(held, turn.poses[-1], height)])
        lowering, *rest = letting_go(self._builder, paths)
        seated = replace(lowering, postcondition=Condition.SEATED, seat=self._seat(held, stands, lowering))
        return self._plan([seated, *rest], held)

    def _seat(self, held: Held, stands: np.ndarray, lowering: Motion) -> Seat:
        """How low the tool must get for the load to stand, and by how much the `lowering` misses its old place.

        `stands` is the tool's (4, 4) pose with which the load would stand there.
        """
        cell, trail = self._cell, self._now.trail
        # The load may have turned about the fingers unseen, and then touches sooner.
        hinge = stands @ cell.jaws.placement @ cell.jaws.middle
        crept = np.concatenate([turned(stands, hinge, angle) for angle in (-_MOST_CREEP, _MOST_CREEP)])
        sag = cell.load_heights(stands[None], held.grasped)[0] - cell.load_heights(crept, held.grasped).min()
        as_taken = -np.inf if trail is None else trail.poses[0, 2, 3] - LIFTING + held.offset[2]
        foot = held.in_tool[transform(stands, held.in_tool)[:, 2].argmin()]
        miss = (transform(lowering.paths[-1].poses[0], foot) - transform(stands, foot)) * (1, 1, 0)
        return Seat(float(max(stands[2, 3], as_taken) + sag + _RESTING), miss)

    def stepping_back(self, pose: np.ndarray) -> TaskPlan:
        """Plan the way of the empty gripper to a (4, 4) pose: up first, or else backwards out of where it is."""
        tool = self._now.tool
        if pose_distances(pose[None], tool)[0] < _THERE:
            return self._plan([], None)
        upwards = spaced(np.array([tool, shifted(tool, 2 * LIFTING * UP), pose]))
        try:
            path = self._validated([PathSegment(RETREAT, upwards, self._now.width, flexible=True)])[0]
        except NoPathError:
            path = self._validated([PathSegment(RETREAT, curved(tool, pose), self._now.width, flexible=True)])[0]
        return self._plan([self._going_back(path)], None)
