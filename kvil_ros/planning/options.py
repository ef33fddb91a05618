"""Candidate plans that take and carry an object, the best first: grasps, and the freedom that the skill leaves.

Each begins where the gripper hovers before its first object. These arguments recur:

    goal: The skill, the settings, the observed objects and the tool's present pose.
    cell: The collision checker, which also has the gripper's sizes.
    surfaces: By name, each object's dense (M, 3) points in the base frame.
    tool: (4, 4), a pose of the tool in the base frame.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache
from itertools import islice

import numpy as np

from kvil_ros.documents.tracks import HAND
from kvil_ros.geometry.fit import lengths
from kvil_ros.geometry.rigid import (
    invert,
    pose_from,
    rotation_vector_of,
    transform,
    unit,
)
from kvil_ros.planning.admission import Admitted
from kvil_ros.planning.carrying import carrying_paths, lifting
from kvil_ros.planning.checks import missed_constraints
from kvil_ros.planning.collision.cell import Cell
from kvil_ros.planning.collision.reach import NoPathError
from kvil_ros.planning.grasps import MOST_TWIST, Grasp, TooHeavyError, grasps_on, squared
from kvil_ros.planning.paths import (
    CAREFUL,
    GRASP,
    LIFTING,
    RETREAT,
    UP,
    PathSegment,
    shifted,
    straight,
)
from kvil_ros.planning.pouring import stream_correction
from kvil_ros.planning.situation import ASSUMED_WEIGHT
from kvil_ros.planning.skill_motion import EVERYWHERE, make_plan, stage_frame
from kvil_ros.planning.turns import free_tilt, free_turns, is_tipped, rotation_to_goal, round_part, turned_target
from kvil_ros.skill.frames import orientation
from kvil_ros.skill.model import GOAL, Stage

HOVER = 0.07  # metres before a grasp or a press, and after letting go
_TURNING_COST = 0.02  # metres from the wished place that a square radian from the tool's present attitude is worth
# The same for a grasp's twist and for its square. The square keeps it away from 0.2, at which a load begins to creep.
_TWISTING_COSTS = 0.3, 3.0
# The same for each try of a grasp. The 25 best grasps on a stick lie within it, and so take turns.
_TRYING_COST = 0.02
_RUBBING = 0.5  # the coefficient of friction that is assumed for a slide
MOST_GRASPS, _GRASPS_A_ROUND = 120, 3  # that are tried at most, and with one variant before the next has its turn
_FIRST_GRASPS, _GRASPS_A_LEAN = 30, 3  # that are tried before leans, and with each
_GRASPS_BEFORE_TURNS = 6  # instead, at a round target: the side that was shown is then seldom the one to reach
_SIDES = (-0.7, 0.7)  # radians about the vertical, for a radian of a lean's tilt
_HALF_TURN = np.diag([-1.0, -1.0, 1.0, 1.0])


@dataclass(frozen=True, eq=False)
class Variant:
    """A use of the skill's freedom.

    Attributes:
        turn: (4, 4) in the goal's local frame, which the master is thought to have made.
        lean: A (3,) rotation vector, by which the slave is turned where it is put down.
    """

    turn: np.ndarray | None = None
    lean: np.ndarray | None = None


AS_SHOWN = Variant()


@dataclass(frozen=True, eq=False)
class Option:
    """The `paths`, the `grasp` if there is one, and the `variant` of the skill."""

    paths: list[PathSegment]
    grasp: Grasp | None = None
    variant: Variant = AS_SHOWN


def skill_paths(
    goal: Admitted, cell: Cell, held: np.ndarray, grasped: np.ndarray | None, variant: Variant, puts_down: bool
) -> list[PathSegment]:
    """The tool's paths for a skill, from the goal's `tool` on. Raises a `NoPathError` if it misses a constraint.

    Args:
        cell: The collision checker, which also knows the objects' surfaces.
        held: (P, 3) metres, the moved object's points in the tool's frame.
        grasped: (4, 4), the tool's pose with which that object would be where it was seen. None if nothing is held.
        variant: Which side of a round target is used, and how the object leans when it is put down.
        puts_down: Whether the paths end with the object lowered onto its support.
    """
    skill, slave = goal.skill, goal.slave
    names = skill.masters_of(slave)
    masters = {name: turned_target(skill, slave, name, goal.points_of(name), variant.turn) for name in names}
    stage, seen = skill.goal_of(slave), cell.scene.surroundings
    if grasped is not None:
        frame = stage_frame(skill, stage, masters[stage.master])
        vessel = transform(grasped, held), seen.surfaces[slave]
        opening = transform(cell.correction, seen.surfaces[stage.master])
        masters[stage.master] = masters[stage.master] + stream_correction(skill, slave, frame, *vessel, opening)
    unfenced = replace(goal.settings, **EVERYWHERE)  # a detour may stay inside
    # However it has come to sit in the gripper, it is put down as it stood.
    home = shifted(cell.correction @ grasped, LIFTING * UP) if puts_down and grasped is not None else None
    plan = make_plan(skill, slave, masters, held, goal.tool, unfenced, goal.speed_scale, goal.repeats, home)
    if missed := missed_constraints(skill, plan, goal.settings):
        raise NoPathError(missed[0])
    return carrying_paths(plan, cell, grasped, puts_down, variant.lean)


def observed_frame(goal: Admitted, stage: Stage) -> np.ndarray:
    """The (4, 4) pose of a stage's local frame, on its target as that is observed."""
    return stage_frame(goal.skill, stage, goal.points_of(stage.master))


def turns_of(goal: Admitted, surfaces: dict[str, np.ndarray]) -> list[Variant]:
    """The variants that come to a round target from another side. The first is that which turns the load least.

    An offset would turn with them, so a goal that has one gets none.
    """
    skill, slave, stage = goal.skill, goal.slave, goal.skill.goal_of(goal.slave)
    if any(skill.offset) or stage.master not in surfaces:
        return []
    frame = observed_frame(goal, stage)
    turns = free_turns(surfaces[stage.master], transform(frame, stage.constraints[0].positions.mean(0)))
    if slave != HAND:
        standing = orientation(skill.shapes[slave], goal.points_of(slave))

        def swing(turn: np.ndarray) -> int:
            """In eighths of a turn about the vertical, so that noise does not reorder the sides that are alike."""
            rotation = rotation_to_goal(skill, slave, (turn @ frame)[:3, :3], standing)
            angle = np.arctan2(rotation[1, 0] - rotation[0, 1], rotation[0, 0] + rotation[1, 1])
            return round(abs(angle) / (np.pi / 4))

        turns.sort(key=swing)
    return [Variant(invert(frame) @ turn @ frame) for turn in turns]


def leaving(last: PathSegment, opening: float) -> list[PathSegment]:
    """The path backwards from the end of the `last` one, with the fingers `opening` metres apart."""
    there = last.samples[-1]
    return [PathSegment(RETREAT, straight(there, -HOVER * there[:3, 2]), opening, speed=2 * CAREFUL, relative=True)]


def reaching(tool: np.ndarray, grasp: Grasp, name: str) -> PathSegment:
    """The last few centimetres forwards to a `grasp` on the object `name`, which has the tool at that pose."""
    poses = straight(shifted(tool, -HOVER * tool[:3, 2]), HOVER * tool[:3, 2])
    return PathSegment(GRASP, poses, grasp.opening, meets=name, speed=CAREFUL)


def ranked_grasps(
    goal: Admitted, cell: Cell, surface: np.ndarray, wish: np.ndarray, farthest: float = np.inf, square: bool = False
) -> list[tuple[np.ndarray, Grasp]]:
    """Grasps on an (M, 3) `surface`, each with the tool's pose for it, the cheapest first.

    Each comes both ways round, and costs more the farther the tool has to turn. Those that end in the table are left
    out.

    Args:
        wish: (3,), the place where the person held it.
        farthest: Metres by which a grasp may be farther from there than the nearest point of the surface is.
        square: Whether each is `squared`.
    """
    jaws, found = cell.jaws, []
    grasps = grasps_on(surface, jaws, wish, farthest)
    for grasp in filter(None, (squared(one, surface, jaws) for one in grasps)) if square else grasps:
        tools = jaws.tool_at(np.array([grasp.pose, grasp.pose @ _HALF_TURN]))
        if jaws.heights(cell.as_seen(tools[:1]), grasp.opening, cell.obstacles.table)[0] > 0:
            found += [(tool, grasp) for tool in tools]
    if not found:
        return []
    costs = _TURNING_COST * lengths(rotation_vector_of(invert(goal.tool) @ np.array([tool for tool, _ in found]))) ** 2
    costed = [(tool, replace(grasp, cost=grasp.cost + cost)) for (tool, grasp), cost in zip(found, costs)]
    return sorted(costed, key=lambda one: one[1].cost)


def _burdens(paths: list[PathSegment], held: np.ndarray, force: float, weight: float) -> np.ndarray:
    """The forces on a load during the `paths`: its `weight`, and the `force` and friction of its touches, in newtons.

    The paths are for a tool at the load's middle, and `held` has the load's (P, 3) points about that.

    Returns:
        (B, 2, 3), each a place and the force there, in the load's own axes.
    """
    burdens = [(np.zeros(3), -weight * UP @ pose[:3, :3]) for path in paths for pose in path.samples]
    for path in paths:
        if path.pushes and not path.bears:
            first, last = path.poses[[0, -1]]
            into, onward = path.strained @ first[:3, :3], unit(last[:3, 3] - first[:3, 3]) @ first[:3, :3]
            burdens.append((held[(held @ into).argmax()], -force * (into + _RUBBING * onward)))
    return np.array(burdens)


def _twist(grasp: Grasp, centre: np.ndarray, burdens: np.ndarray) -> float:
    """The friction force, in newtons, that keeps the load from turning about the line between the fingers.

    It is the largest moment about that line over the length along which the pads touch: max |(r x f) . x| / support.

    Args:
        centre: (3,) metres, the load's middle in the base frame.
        burdens: (B, 2, 3), each a place relative to that middle in metres, and a force there in newtons.
    """
    moments = np.cross(burdens[:, 0] + centre - grasp.pose[:3, 3], burdens[:, 1])
    return float(np.abs(moments @ grasp.pose[:3, 0]).max() / grasp.support)


def _whole_cost(grasp: Grasp) -> float:
    """A grasp's cost in metres, with a penalty for how near the load is to turning in it."""
    return grasp.cost + _TWISTING_COSTS[0] * grasp.twist + _TWISTING_COSTS[1] * grasp.twist**2


def _lifting_leans(goal: Admitted, tool: np.ndarray) -> list[np.ndarray]:
    """Rotation vectors that tilt the load at its goal, as far as the demonstrations varied.

    They raise the wrist to either side of the `tool`'s pose at which it lets go.
    """
    stage = goal.skill.stages[goal.slave][-1]
    if stage.role != GOAL or stage.cycle is not None or not goal.skill.grip_of(goal.slave).lets_go:
        return []
    tilt = free_tilt(goal.skill, goal.slave, UP @ observed_frame(goal, stage)[:3, :3])
    return [tilt * (unit(np.cross(UP, tool[:3, 2])) + side * UP) for side in _SIDES if tilt]


def _taking(tool: np.ndarray, grasp: Grasp, goal: Admitted, cell: Cell) -> list[PathSegment]:
    """The paths down to a grasp that has the tool at that pose, and up with the load."""
    return [reaching(tool, grasp, goal.slave), lifting(tool, grasp.width, cell.as_seen(tool))]


def _taken(tool: np.ndarray, grasp: Grasp, carried: list[PathSegment], goal: Admitted, cell: Cell) -> list[PathSegment]:
    """All paths with one grasp.

    `carried` has the skill's paths for a tool at the load's middle, which any grasp shares.
    """
    grasped = cell.as_seen(tool)
    assert carried[0].grasped is not None
    regripped = invert(carried[0].grasped) @ grasped
    work = [replace(path, poses=path.poses @ regripped, width=grasp.width, grasped=grasped) for path in carried]
    away = leaving(work[-1], grasp.opening) if goal.skill.grip_of(goal.slave).lets_go else []
    return [*_taking(tool, grasp, goal, cell), *work, *away]


class Taking:
    """Take the slave near where the person did, or else near its middle, and do the skill with it.

    The more newtons of `weight` it has, the more a grasp near its centre of mass counts against the person's place.
    In `open_loop`, no camera measures how it has turned in the grasp, so each grasp is first made square.
    """

    def __init__(
        self, goal: Admitted, cell: Cell, surfaces: dict[str, np.ndarray], weight: float, open_loop: bool = False
    ) -> None:
        self._goal, self._cell, self._turns = goal, cell, turns_of(goal, surfaces)
        self._first = _GRASPS_BEFORE_TURNS if self._turns else _FIRST_GRASPS
        points, grip = goal.points_of(goal.slave), goal.skill.grip_of(goal.slave)
        centre = points.mean(0)
        surface, wish = surfaces[goal.slave], centre if grip.point is None else points[grip.point]
        if goal.slave in goal.any_heading:
            surface, wish = round_part(surface, cell.scene.surroundings.eye)
        grasps = ranked_grasps(goal, cell, surface, wish, square=open_loop)
        if is_tipped(goal.skill, goal.slave):  # the fingers must stay out of the stream
            spout = points[goal.skill.goal_of(goal.slave).constraints[0].keypoint]
            grasps = [one for one in grasps if lengths(one[1].pose[:3, 3] - spout) > lengths(centre - spout) / 2]
        if not grasps:
            raise NoPathError(f"the {goal.slave} has no place that the gripper can close on")
        middle = pose_from(None, centre)  # the slave goes the same way with any grasp, so that is found once
        lifted = replace(goal, tool=shifted(middle, LIFTING * UP))

        @cache
        def carried(variant: Variant) -> list[PathSegment]:
            return skill_paths(lifted, cell, points - centre, cell.as_seen(middle), variant, grip.lets_go)

        self._carried, force = carried, goal.settings.grip_force
        burdens = _burdens(carried(AS_SHOWN), points - centre, goal.settings.touch_force, weight)
        grasps = [(tool, replace(grasp, twist=_twist(grasp, centre, burdens) / force)) for tool, grasp in grasps]
        if weight > ASSUMED_WEIGHT and not (grasps := [one for one in grasps if one[1].twist < MOST_TWIST]):
            raise TooHeavyError(f"the {goal.slave} would turn in any grasp: lighten it, or raise grip_force")
        self._grasps = sorted(grasps, key=lambda one: _whole_cost(one[1]))

    def _options(self, variant: Variant, grasps: list[tuple[np.ndarray, Grasp]]) -> Iterator[Option]:
        """One option for each pair of the tool's pose and a grasp, with the skill in that `variant`."""
        for tool, grasp in grasps:
            yield Option(_taken(tool, grasp, self._carried(variant), self._goal, self._cell), grasp, variant)

    def likeliest(self) -> Iterator[Option]:
        """The options with the best grasps, and the skill as it was shown."""
        return self._options(AS_SHOWN, self._grasps[: self._first])

    def leaning(self, near_misses: list[int]) -> Iterator[Option]:
        """Some of `likeliest` again, with a lean. `near_misses` are their indices, the most promising first."""
        grasps = [self._grasps[index] for index in near_misses[:_GRASPS_A_LEAN]]
        letting_go = next(self._options(AS_SHOWN, grasps)).paths[-1].poses[0]
        for lean in _lifting_leans(self._goal, letting_go):
            yield from self._options(Variant(lean=lean), grasps)

    def others(
        self, can_begin: Callable[[list[PathSegment]], bool], rules_out: Callable[[Variant], bool]
    ) -> Iterator[Option]:
        """With worse grasps and with turns of the master, a few grasps for each in turn.

        Args:
            can_begin: Whether the arm can make the paths up to the lift. It is asked once for each grasp.
            rules_out: Whether a variant has proved hopeless with any grasp.
        """

        @cache
        def can_take(index: int) -> bool:
            return can_begin(_taking(*self._grasps[index], self._goal, self._cell))

        costs = [_whole_cost(grasp) for _, grasp in self._grasps[:MOST_GRASPS]]
        untried = {variant: list(range(len(costs))) for variant in self._turns}
        untried[AS_SHOWN] = list(range(self._first, len(costs)))
        for variant, index in search_order(untried, costs, can_take, rules_out):
            yield from self._options(variant, [self._grasps[index]])


def search_order(
    untried: dict[Variant, list[int]],
    costs: list[float],
    can_take: Callable[[int], bool],
    rules_out: Callable[[Variant], bool],
) -> Iterator[tuple[Variant, int]]:
    """Best-first search over pairs of a variant and a grasp. The variants take turns, each with its cheapest grasps.

    A grasp costs more with each try. One that is out of the arm's reach with one variant mostly is with the others too,
    and would else use up the search.

    Args:
        untried: For each variant, the indices of the grasps to try it with. It is emptied.
        costs: Of each grasp, in metres. They are raised in place.
        can_take: Whether the arm can take the object with the grasp of that index.
        rules_out: Whether a variant has proved hopeless with any grasp.
    """
    while untried:
        for variant, left in list(untried.items()):
            indices = list(islice(filter(can_take, sorted(left, key=costs.__getitem__)), _GRASPS_A_ROUND))
            for index in indices:
                if not rules_out(variant):
                    yield variant, index
                    left.remove(index)
                    costs[index] += 0.0 if rules_out(variant) else _TRYING_COST
            if not indices or rules_out(variant):
                del untried[variant]
