"""A map of the cell from depth images: the robot is filtered out, and what a new image cannot see is kept."""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from kvil_ros.control.settings import ControlSettings
from kvil_ros.documents.surroundings import GONE, SEEN_THROUGH, Surroundings
from kvil_ros.geometry.clouds import clusters
from kvil_ros.geometry.rigid import invert, transform
from kvil_ros.planning.collision.jaws import Jaws
from kvil_ros.planning.collision.links import Links
from kvil_ros.planning.collision.self_filter import calibration_correction, gaps_to, largest_errors
from kvil_ros.planning.situation import SceneMap, Situation

ITS_OWN = 0.02  # metres from an object's surface, within which a point of the cloud is taken for that object's
_SAME_POINT, _CONNECTED = 0.008, 0.015  # metres
_ATTACHED = 0.1  # metres from a load, within which what is connected to it is taken for a part of it


def apart_from(points: np.ndarray, others: np.ndarray, distance: float) -> np.ndarray:
    """(P,): whether each of (P, 3) points is more than `distance` metres from all of (N, 3) others."""
    return np.isinf(KDTree(others, balanced_tree=False).query(points, distance_upper_bound=distance)[0])


def _load_gaps(points: np.ndarray, now: Situation, scene: SceneMap) -> np.ndarray:
    """The (P,) metres from (P, 3) points to what the gripper holds `now`. They are infinite beyond `_ATTACHED`."""
    held, seen = now.held, now.seen
    if held is None or seen is None:
        return np.full(len(points), np.inf)
    is_part = held.pulled_to is not None
    surface = held.points if is_part else scene.surroundings.surfaces.get(held.name, held.points)
    surfaces = [transform(invert(scene.correction) @ now.tool @ invert(held.grasped), surface[::4])]
    if held.name in seen.surfaces and not is_part:  # it may have turned in the grip
        surfaces.append(seen.surfaces[held.name][::4])
    return KDTree(np.vstack(surfaces), balanced_tree=False).query(points, distance_upper_bound=_ATTACHED)[0]


def without_robot(points: np.ndarray, links: Links, jaws: Jaws, now: Situation, scene: SceneMap) -> np.ndarray:
    """The self-filter: those of (P, 3) points that show neither the arm, its gripper, nor its load.

    What hangs on the load counts as the load, since its shape is known only as far as the camera has shown it.

    Args:
        points: From the depth image of the situation `now`, which also has the joints' angles and the load.
        links, jaws: The shapes of the arm and of the gripper.
        scene: Has the calibration's error, and the load's surface.
    """
    assert now.seen is not None
    frames = invert(scene.correction) @ links.frames_at(now.angles)
    tool = frames[-1:] @ links.tool_placement
    gaps = np.minimum(gaps_to(links.solids, frames, points)[0], jaws.gaps(tool, now.width, points))
    points = points[gaps > largest_errors(points, now.seen.eye)]
    gaps = _load_gaps(points, now, scene)
    near, is_load = np.flatnonzero(np.isfinite(gaps)), np.zeros(len(points), bool)
    if len(near):
        labels = clusters(points[near], _CONNECTED)
        is_load[near] = np.isin(labels, labels[gaps[near] < ITS_OWN])
    return points[~is_load]


def _merged(old: Surroundings, new: Surroundings, carried: str) -> Surroundings:
    """Update a map with a `new` depth image. What that cannot see stays, and so does the object that is `carried`."""
    if new.view is None:
        return replace(new, surfaces=old.surfaces | {n: s for n, s in new.surfaces.items() if n != carried})
    surfaces = {name: points for name, points in old.surfaces.items() if new.view.shares(points)[1] < GONE}
    surfaces |= new.surfaces | {name: points for name, points in old.surfaces.items() if name == carried}
    hidden = old.points[new.view.beyond(old.points) < -SEEN_THROUGH]
    hidden = hidden[apart_from(hidden, np.vstack([np.zeros((0, 3)), *old.surfaces.values()]), ITS_OWN)]
    hidden = hidden[apart_from(hidden, new.points, _SAME_POINT)]
    return replace(new, table=old.table, points=np.vstack([new.points, hidden]), surfaces=surfaces)


def mapped(links: Links, settings: ControlSettings, now: Situation) -> SceneMap:
    """The situation's map, brought up to date with its depth image.

    The arm in that image corrects the hand-eye calibration, but not while an object is held: its pose in the gripper
    was measured with the correction as it is.
    """
    seen, scene, frames = now.seen, now.scene, links.frames_at(now.angles)
    if seen is None:
        assert scene is not None
        return scene
    scene = scene or SceneMap(seen, calibrated=not settings.correct_by_sight)
    corrects = settings.correct_by_sight and now.held is None
    if corrects and (found := calibration_correction(links.solids, frames, seen.points, seen.eye)) is not None:
        scene = replace(scene, correction=found, calibrated=True)
    seen = replace(seen, points=without_robot(seen.points, links, Jaws(settings), now, scene))
    if now.scene is not None:
        seen = _merged(now.scene.surroundings, seen, now.held.name if now.held else "")
    return replace(scene, surroundings=seen)
