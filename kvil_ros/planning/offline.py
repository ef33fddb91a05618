"""Planning for an arm and its gripper with no ROS graph, from a scene's points and a URDF."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from kvil_ros.common.errors import KvilError, concerning
from kvil_ros.common.files import PathLike
from kvil_ros.common.settings import checked_values
from kvil_ros.control.scene import Observation
from kvil_ros.control.settings import ControlSettings
from kvil_ros.documents.plan import Plan
from kvil_ros.documents.surroundings import Surroundings
from kvil_ros.documents.tracks import HAND, Tracks
from kvil_ros.geometry.clouds import points_on, voxel_means
from kvil_ros.planning.admission import Admitted, check_skill, objects_of, steps_to_run, with_offset
from kvil_ros.planning.collision.links import Links
from kvil_ros.planning.collision.reach import NoPathError
from kvil_ros.planning.export import exported
from kvil_ros.planning.grasps import TooHeavyError
from kvil_ros.planning.planner import TaskPlanner
from kvil_ros.planning.situation import ASSUMED_WEIGHT, Situation
from kvil_ros.planning.skill_motion import check_model, whole_object
from kvil_ros.skill.model import Skill

_SPACING = 0.003  # metres between the points of a surface
_NEIGHBOURS = 4


def _surface(points: np.ndarray) -> np.ndarray:
    """Dense (M, 3) points on the triangles that each of (P, 3) points makes with its nearest neighbours."""
    if len(points) <= _NEIGHBOURS:
        return points
    near = KDTree(points).query(points, _NEIGHBOURS + 1)[1]
    pairs = np.array(np.triu_indices(_NEIGHBOURS, 1)).T + 1
    triangles = points[np.vstack([near[:, [0, first, second]] for first, second in pairs])]
    return voxel_means(np.vstack([points, points_on(triangles, _SPACING, np.inf)]), _SPACING)


def _surroundings(objects: dict[str, np.ndarray]) -> Surroundings:
    """The objects stand on a level table, and nothing else is there."""
    surfaces = {name: _surface(points) for name, points in objects.items()}
    everything = np.vstack(list(surfaces.values()))
    table, above = np.array([0, 0, 1.0, -everything[:, 2].min()]), everything.mean(0) + (0, 0, 1)
    return Surroundings(0.0, above, table, voxel_means(everything, 0.008), surfaces)


def plan_offline(
    skill: Skill,
    scene: Tracks,
    urdf: PathLike,
    joints: Sequence[float],
    settings: Mapping[str, Any] | None = None,
    *,
    base_frame: str = "base_link",
    tool_frame: str = "tool0",
    speed_scale: float = 1.0,
    repeats: int = 0,
    offset: Sequence[float] = (0.0, 0.0, 0.0),
) -> Plan:
    """Plan a skill for an arm whose gripper is open and empty, as the controller would.

    Args:
        skill: Of one step.
        scene: Its first frame has the objects' points, in metres in the `base_frame`. Objects that the skill does not
            know are obstacles. The table is level, at the lowest of all points.
        urdf: The arm's file, with collision shapes.
        joints: Radians at the start, from the base to the tool.
        settings: The controller's, such as the gripper's sizes, where they differ from the defaults.
        speed_scale, repeats, offset: As for `Client.execute`.
    """
    gains = replace(ControlSettings(**checked_values(ControlSettings, settings or {})), correct_by_sight=False)
    if not 0 < speed_scale <= 1:
        raise KvilError(f"the speed scale must be above 0 and at most 1, not {speed_scale:g}")
    check_skill(skill, repeats, force=False)
    skill = with_offset(steps_to_run(skill, "", has_gripper=True), offset)
    if len(skill.sequence) > 1:
        raise KvilError("the skill has several steps, and each is planned only when the one before has been seen done")
    with concerning(urdf):
        links = Links(Path(urdf).read_text(errors="replace"), base_frame, tool_frame)
    if len(joints) != len(links.guard.names) or not np.isfinite(joints).all():
        raise KvilError(f"the arm needs an angle for each of {', '.join(links.guard.names)}")

    slave, angles = skill.sequence[0].slave, np.array(joints, float)
    with concerning(scene.name or "scene"):
        check_model(skill, scene.model_id)
        first = {name: scene.spatial(name)[0] for name in scene.points if name != HAND}
        known = {name: whole_object(skill, name, first.get(name)) for name in objects_of(skill, slave)}
    objects = {name: points[np.isfinite(points[:, 0])] for name, points in first.items()} | known
    tool = links.frames_at(angles)[-1] @ links.tool_placement
    seen = Observation(0.0, known, dict.fromkeys(known, 1.0), scene.model_id)
    goal = Admitted(skill, slave, seen, tool, tool, gains, speed_scale, repeats)
    now = Situation(tool, angles, gains.gripper_opening, _surroundings({n: p for n, p in objects.items() if len(p)}))
    try:
        planned = TaskPlanner(links, goal, now, has_begun=False).approach(ASSUMED_WEIGHT, open_loop=True)
    except (NoPathError, TooHeavyError) as error:
        return Plan(False, str(error))
    return replace(exported(planned, gains, speed_scale, links, angles), base_frame=base_frame)
