"""What the arm allows for where the camera cannot see."""

from dataclasses import replace

import numpy as np
from support.gripped_tasks import skill_of

from kvil_ros.documents.surroundings import DepthView, Surroundings
from kvil_ros.execution.path_monitor import PathMonitor
from kvil_ros.geometry.camera import Camera
from kvil_ros.geometry.rigid import invert, look_at, transform
from kvil_ros.planning.collision.obstacles import Obstacles
from kvil_ros.planning.paths import CAREFUL
from kvil_ros.planning.situation import Situation


def patch(x, width, low, high):
    """Upright, and facing along x."""
    return np.array([(x, y, z) for y in np.arange(-width / 2, width / 2, 0.003) for z in np.arange(low, high, 0.003)])


def top_of_post(*overhangs):
    """Metres up to which a post counts as an obstacle, of which a camera at its height sees the lowest 10 cm."""
    post, eye = patch(0.0, 0.03, 0.01, 0.1), np.array([1.0, 0, 0.1])
    camera, pose, depth = Camera(160, 120, 150, 150, 80, 60), look_at(eye, eye * (0, 0, 1)), np.full((120, 160), 2.0)
    points = transform(invert(pose), np.vstack([post, *overhangs]))
    np.minimum.at(depth, camera.pixels_of(points)[:2], points[:, 2])
    surfaces = {f"hat {number}": one for number, one in enumerate(overhangs)}
    seen = Surroundings(0.0, eye, np.array([0, 0, 1.0, 0]), post, surfaces, DepthView(depth, camera, pose))
    obstacles = Obstacles(seen, np.zeros((0, 3)))
    return obstacles.points[obstacles.unknown, 2].max()


def test_a_post_whose_top_is_hidden_may_be_as_tall_as_what_hides_it():
    assert top_of_post() < 0.11 and top_of_post(patch(0.5, 0.2, 0.13, 0.18)) < 0.11
    assert 0.18 < top_of_post(patch(0.5, 0.2, 0.1, 0.15)) < 0.23


def test_the_wrist_goes_down_into_unseen_space_at_a_careful_pace(ready):
    rig = ready("place")
    plan = rig.executor.planner(skill_of("place"))().plan
    cell, (path,) = plan.cell, plan.segments[0].paths
    seen, tool = cell.scene.surroundings, path.samples[-3]
    angles = cell.links.follow(path.samples[:-2], rig.trial.arm.angles, 0.0, 0.0)[0][-1]
    speeds = []
    for metres in (9.0, 0.0):  # it sees all, or has no depth
        view = replace(seen.view, depth=np.full_like(seen.view.depth, metres))
        cell.scene = replace(cell.scene, surroundings=replace(seen, view=view))
        monitor = PathMonitor(cell, [path], None)
        monitor.check(Situation(plan.tool, rig.trial.arm.angles, 0.08, cell.scene.surroundings), 0)
        speeds.append(monitor.check(Situation(tool, angles, 0.08, cell.scene.surroundings), 0).speed)
    assert speeds == [np.inf, CAREFUL]
