"""A dry run in a scene, without a robot."""

import logging
from collections.abc import Mapping
from typing import Any

import numpy as np

from kvil_ros.control.plan import Plan
from kvil_ros.control.settings import ControlSettings
from kvil_ros.errors import KvilError, concerning
from kvil_ros.geometry.rigid import pose_from, transform
from kvil_ros.planning.checks import objections
from kvil_ros.planning.skill_motion import EVERYWHERE, check_laps, check_model, make_plan, whole_object
from kvil_ros.settings import checked_values
from kvil_ros.skill.model import Skill
from kvil_ros.tracks import Tracks, without_placeholders

logger = logging.getLogger(__name__)


def plan_in_scene(
    skill: Skill, slave: str, objects: dict[str, np.ndarray], settings: ControlSettings, repeats: int = 0
) -> Plan:
    """From each object's whole (P, 3) points, with the tool in the middle of the slave and in the scene's axes."""
    centre = objects[slave].mean(0)
    return make_plan(skill, slave, objects, objects[slave] - centre, pose_from(None, centre), settings, 1.0, repeats)


def rollout(skill: Skill, scene: Tracks, settings: Mapping[str, Any] | None = None, *, repeats: int = 0) -> Tracks:
    """Move each slave in turn from the scene's first frame, as a rigid body on an ideal arm, until it settles.

    What a robot would refuse to do is logged as a warning. `settings` overrides the controller's defaults, and
    `repeats` the demonstrated number of laps of a repeated motion.
    """
    # A scene may be in any frame, so the robot's workspace means nothing in it.
    gains = ControlSettings(**EVERYWHERE | checked_values(ControlSettings, settings or {}))
    check_laps(skill, repeats)
    for doubt in skill.doubts:
        logger.warning("a robot would refuse: %s", doubt)
    with concerning(scene.name or "scene"):
        if scene.planar != skill.planar:
            raise KvilError(f"is {'2-D' if scene.planar else '3-D'}, and the skill is not")
        check_model(skill, scene.model_id)
        scene = without_placeholders(scene)
        tracks = {name: scene.spatial(name)[:1] for name in scene.points}
        whole = {name: whole_object(skill, name, tracks[name][0] if name in tracks else None) for name in skill.shapes}
        time = scene.time[:1]
        for slave in skill.stages:
            centre = whole[slave].mean(0)
            plan = plan_in_scene(skill, slave, whole, gains, repeats)
            whole[slave] = transform(plan.poses[-1], plan.held)  # the next may be brought to it
            for objection in objections(skill, plan, gains):
                logger.warning("a robot would refuse: %s", objection)
            time = np.r_[time, time[-1] + plan.time[1:]]
            for name, points in tracks.items():
                still = np.broadcast_to(points[-1], (len(plan.time) - 1, *points.shape[1:]))
                tracks[name] = np.concatenate(
                    [points, transform(plan.poses[1:], still - centre) if name == slave else still]
                )
    dimensions = 2 if scene.planar else 3
    dtypes = {name: np.promote_types(points.dtype, np.float32) for name, points in scene.points.items()}
    return Tracks(
        time,
        {name: points[..., :dimensions].astype(dtypes[name]) for name, points in tracks.items()},
        {},
        scene.model_id,
    )
