"""A dry run in a scene, without a robot."""

import logging
from collections.abc import Mapping
from typing import Any

import numpy as np

from kvil_ros.common.errors import KvilError, concerning
from kvil_ros.common.settings import checked_values
from kvil_ros.control.settings import ControlSettings
from kvil_ros.documents.tracks import Tracks, without_placeholders
from kvil_ros.geometry.rigid import transform
from kvil_ros.planning.admission import beyond_one_arm
from kvil_ros.planning.checks import objections
from kvil_ros.planning.skill_motion import EVERYWHERE, check_laps, check_model, whole_object
from kvil_ros.planning.task_motion import TaskMotion
from kvil_ros.skill.frames import denoised
from kvil_ros.skill.model import Skill
from kvil_ros.skill.words import step_sentence

logger = logging.getLogger(__name__)


def rollout(skill: Skill, scene: Tracks, settings: Mapping[str, Any] | None = None, *, repeats: int = 0) -> Tracks:
    """Run each step in turn from the scene's first frame, with its slave as a rigid body on an ideal arm.

    What a robot would refuse to do is logged as a warning. `settings` overrides the controller's defaults, and
    `repeats` the demonstrated number of laps of a repeated motion.
    """
    # A scene may be in any frame, so the robot's workspace means nothing in it.
    gains = ControlSettings(**EVERYWHERE | checked_values(ControlSettings, settings or {}))
    check_laps(skill, repeats)
    for doubt in filter(None, [*skill.doubts, beyond_one_arm(skill)]):
        logger.warning("a robot would refuse: %s", doubt)
    with concerning(scene.name or "scene"):
        if scene.planar != skill.planar:
            raise KvilError(f"is {'2-D' if scene.planar else '3-D'}, and the skill is not")
        check_model(skill, scene.model_id)
        scene = without_placeholders(scene)
        tracks = {name: scene.spatial(name)[:1] for name in scene.points}
        whole = {name: whole_object(skill, name, tracks[name][0] if name in tracks else None) for name in skill.shapes}
        # On a block of 4 cm, keypoints that are 2 mm off would tilt the goal by 4 degrees.
        whole = {name: denoised(skill.shapes[name], points)[0] for name, points in whole.items()}
        riders = {name for step in skill.sequence for name in step.riders if name in tracks}
        loose = {name: tracks[name][0] for name in riders if np.isfinite(tracks[name]).any()}
        time, task = scene.time[:1], TaskMotion(skill, loose | whole, gains, repeats)
        for motion in task:
            for objection in (line for plan in motion.plans.values() for line in objections(skill, plan, gains)):
                logger.warning("a robot would refuse: %s", objection)
            time = np.r_[time, time[-1] + motion.time[1:]]
            for name, points in tracks.items():
                if name in motion.displacements:
                    later = transform(motion.displacements[name][1:], points[-1])
                else:
                    later = np.broadcast_to(points[-1], (len(motion.time) - 1, *points.shape[1:]))
                tracks[name] = np.concatenate([points, later])
        for step in task.skipped:
            logger.warning("this is done already, and skipped: %s", step_sentence(skill, step))
    dimensions = 2 if scene.planar else 3
    dtypes = {name: np.promote_types(points.dtype, np.float32) for name, points in scene.points.items()}
    return Tracks(
        time,
        {name: points[..., :dimensions].astype(dtypes[name]) for name, points in tracks.items()},
        {},
        scene.model_id,
    )
