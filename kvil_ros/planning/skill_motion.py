"""A skill fitted to a scene: the stages for the control law, tried once on an ideal arm."""

from dataclasses import replace
from typing import Any

import numpy as np

from kvil_ros.common.errors import KvilError, NotReadyError
from kvil_ros.common.settings import check_repeats
from kvil_ros.control import law
from kvil_ros.control.plan import STEP, Plan
from kvil_ros.control.records import STAGE, body_at, gains_of
from kvil_ros.control.settings import ControlSettings
from kvil_ros.documents.instance import level_frame
from kvil_ros.documents.tracks import same_points
from kvil_ros.geometry.fit import diameter
from kvil_ros.geometry.rigid import invert, pose_from_quaternion, quaternion_of, transform
from kvil_ros.planning.moves import Move, Mover
from kvil_ros.skill.frames import completed, known_points, local_frames, orientation, stretch
from kvil_ros.skill.joint import screw_motion
from kvil_ros.skill.model import BACK, GOAL, Skill, Stage

SAMPLE_STEPS = 33  # between the poses that a plan keeps
EVERYWHERE: dict[str, Any] = {"workspace_min": (-1e9,) * 3, "workspace_max": (1e9,) * 3}
_SETTLING_TIME = 1.0  # seconds
_MAX_SIZE_RATIO = 4.0
_MAX_DURATION = 600.0  # seconds a stage
_LEAST_SEEN = 0.1  # of an object's points


def whole_object(skill: Skill, name: str, points: np.ndarray | None) -> np.ndarray:
    """An object's (P, 3) points in a scene, with the hidden ones (NaN) filled in from the skill's shape of it.

    Refuses points that cannot be that object: none, another count, too few seen, or a very different size.
    """
    canonical = skill.shapes[name]
    if points is None:
        raise KvilError(f"the skill needs a {name}, and the scene shows none")
    if len(points) != len(canonical):
        raise KvilError(
            f"made for another object model: the {name} has {len(points)} points, and the skill's {len(canonical)}"
        )
    points = known_points(canonical, points)
    seen = np.isfinite(points[:, 0])
    if seen.sum() < max(min(3, len(points)), _LEAST_SEEN * len(points)):
        raise KvilError(f"only {seen.sum()} of the {name}'s {len(points)} points are seen")
    ratio = diameter(points[seen]) / diameter(canonical[seen])
    if not 1 / _MAX_SIZE_RATIO < ratio < _MAX_SIZE_RATIO:
        raise KvilError(f"the {name} is {ratio:.2g} times as large as in the demonstrations; check the unit")
    return completed(canonical, points)


def stage_frame(skill: Skill, stage: Stage, master: np.ndarray) -> np.ndarray:
    """The (4, 4) pose of a stage's local frame, fitted to its target's whole (P, 3) points, with the goal's offset."""
    frame = local_frames(skill.shapes[stage.master], master, np.array([stage.frame]))[0]
    if any(skill.offset):
        frame[:3, 3] += level_frame(master)[:3, :3] @ skill.offset
    return frame


def check_model(skill: Skill, model_id: str) -> None:
    """Raise a `NotReadyError` if the point indices of that object model are not the skill's."""
    if not same_points(skill.model_id, model_id):
        # Perception may be about to take up the model that was loaded with the skill.
        raise NotReadyError(f"the skill was learned with another object model ({skill.model_id}, not {model_id})")


class _DryRun:
    """An ideal arm that makes one move after the other, from a (4, 4) pose of the tool in the base frame."""

    def __init__(self, tool: np.ndarray, settings: ControlSettings) -> None:
        self._gains, self._state = gains_of(settings), np.r_[tool[:3, 3], quaternion_of(tool), np.zeros(6)]
        self._body = body_at(self._state)
        self.moves: list[Move] = []
        self.states, self.ends, self.strains = [self._state.copy()], list[int](), list[np.ndarray]()

    @property
    def tool(self) -> np.ndarray:
        return pose_from_quaternion(self._state[:3], self._state[3:7])

    @property
    def fenced(self) -> bool:
        return bool(self._body["fenced"][0])

    def make(self, move: Move, last: bool) -> None:
        """Run the control law through a move, and keep the poses. The arm comes to rest only if that is the `last`."""
        move.record["home"] = self._state[:3]
        if not move.record["duration"] < _MAX_DURATION:
            raise KvilError(f"the motion would take more than {_MAX_DURATION:g} s; check the distance and the speed")
        # The law waits for the arm to settle only in the last of its records.
        trial, status = np.array([move.record] * (1 if last else 2), STAGE), law.RUNNING
        while status == law.RUNNING and not self.fenced:
            status = law.run_ideal(self._gains, self._body, trial, 0, self._state, STEP, SAMPLE_STEPS)
            self.states.append(self._state.copy())
            if not np.isfinite(self._state).all():
                raise KvilError("the dry run diverged")
        self.moves.append(move)
        self.ends.append(len(self.states) - 1)
        self.strains.append(trial["strains"][0, : len(move.stage.constraints)])


def _settled(mover: Mover, tool: np.ndarray) -> np.ndarray:
    """The tool's pose at which the control law comes to rest under a stage's constraints, coming from `tool`.

    Both are local.
    """
    rough = mover.rough_goal(tool)
    if [constraint.type for constraint in mover.stage.constraints] == ["p2p"]:
        return rough
    trial = _DryRun(mover.frame @ rough, replace(mover.settings, **EVERYWHERE))
    trial.make(mover.staying(rough, _SETTLING_TIME), last=True)
    return mover.local(trial.tool)


def _moves(mover: Mover, tool: np.ndarray, home: np.ndarray, proportions: np.ndarray, laps: int) -> list[Move]:
    """The one or two moves of a stage: the way to its constraints, and then any stay or laps there.

    Args:
        tool, home: (4, 4) in the base frame: where the tool begins, and where a way back ends.
        proportions: (3, 3), the stretch from the demonstrated target to this one.
        laps: Of a repeated motion, or 0 for as many as were shown.
    """
    stage, start = mover.stage, mover.local(tool)
    if stage.guide is None:
        return [mover.by_primitives(start)]
    if stage.role == BACK:
        return [mover.guided(start, mover.local(home))]
    goal = _settled(mover, start)
    if stage.cycle is not None:
        entry, cycle = mover.repeating(goal, proportions, laps)
        return [mover.guided(start, entry), cycle]
    return [mover.guided(start, goal)] + [mover.staying(goal, stage.dwell)] * (stage.role == GOAL)


def _joint_moves(skill: Skill, slave: str, mover: Mover, tool: np.ndarray, body: np.ndarray) -> list[Move]:
    """The moves of a stage along a joint, from the state that it is in: the travel, and any stay after it.

    `tool` is the (4, 4) pose on the part `slave`, and `body` has the (P, 3) points of what carries that, in the base
    frame.
    """
    stage, joint = mover.stage, mover.stage.joint
    assert joint is not None
    stroke = joint.stroke((skill.shapes[stage.master], skill.shapes[slave]), body, transform(tool, mover.held))
    if stroke is None:
        raise KvilError(f"the {slave} is not on its joint with the {stage.master}, as it was in the demonstrations")
    moves = [mover.along_joint(mover.local(tool), joint, stroke.frame, stroke.travel)]
    if stage.dwell:
        end = stroke.frame @ screw_motion(joint.kind, joint.pitch, stroke.travel) @ invert(stroke.frame) @ tool
        moves.append(mover.along_joint(mover.local(end), joint, stroke.frame, 0.0))
        moves[-1].record["duration"] = stage.dwell
    return moves


def check_laps(skill: Skill, repeats: int) -> None:
    """Refuse a number of repeats that is out of range, or that the skill has no use for."""
    check_repeats(repeats)
    if repeats and not any(stage.cycle for stages in skill.stages.values() for stage in stages):
        raise KvilError("repeats were given, and the skill has no repeated motion")


def make_plan(
    skill: Skill,
    slave: str,
    masters: dict[str, np.ndarray],
    held: np.ndarray,
    tool: np.ndarray,
    settings: ControlSettings,
    speed_scale: float = 1.0,
    repeats: int = 0,
    home: np.ndarray | None = None,
) -> Plan:
    """Fit a skill to a scene, and run it once on an ideal arm.

    Args:
        slave: The name of the object that is moved.
        masters: By name, the targets' whole (P, 3) points in the base frame.
        held: (P, 3), the moved object's points in the tool's frame.
        tool: (4, 4), the tool's pose at the start.
        speed_scale: The share of the usual speed.
        repeats: The laps of each repeated motion, or 0 for as many as were shown.
        home: (4, 4), where a way back ends, if not at `tool`.
    """
    stages, held_axes, run = skill.stages[slave], orientation(skill.shapes[slave], held), _DryRun(tool, settings)
    for stage in stages:
        canonical, master = skill.shapes[stage.master], masters[stage.master]
        frame = stage_frame(skill, stage, master)
        mover = Mover(stage, frame, held, held_axes, settings, speed_scale)
        if stage.joint is None:
            moves = _moves(mover, run.tool, tool if home is None else home, stretch(canonical, master), repeats)
        else:
            moves = _joint_moves(skill, slave, mover, run.tool, master)
        for move in moves:
            run.make(move, last=stage is stages[-1] and move is moves[-1])
    states = np.array(run.states)
    return Plan(
        slave,
        [move.stage for move in run.moves],
        np.array([move.record for move in run.moves], STAGE),
        {name: masters[name] for name in skill.masters_of(slave)},
        held,
        STEP * SAMPLE_STEPS * np.arange(len(states)),
        pose_from_quaternion(states[:, :3], states[:, 3:7]),
        run.ends,
        run.strains,
        run.fenced,
    )
