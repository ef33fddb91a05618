"""A map of the cell from depth images: the robot is filtered out, and what a new image cannot see is kept."""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from kvil_ros.control.settings import ControlSettings
from kvil_ros.geometry.rigid import invert, transform
from kvil_ros.planning.collision.jaws import Jaws
from kvil_ros.planning.collision.links import Links
from kvil_ros.planning.collision.self_sight import gaps_to, largest_errors, sight_correction
from kvil_ros.planning.situation import Held, SceneMap, Situation
from kvil_ros.surroundings import SEEN_THROUGH, Surroundings

ITS_OWN = 0.02  # metres from an object's surface, within which a point of the cloud is taken for that object's
_SAME_POINT = 0.008  # metres
_GONE = 0.5  # of an object's surface, through which the camera must see


def apart_from(points: np.ndarray, others: np.ndarray, distance: float) -> np.ndarray:
    """(P,): whether each of (P, 3) points is more than `distance` metres from all of (N, 3) others."""
    return np.isinf(KDTree(others, balanced_tree=False).query(points, distance_upper_bound=distance)[0])


def without_robot(
    points: np.ndarray, eye: np.ndarray, links: Links, jaws: Jaws, frames: np.ndarray, width: float
) -> np.ndarray:
    """Those of (P, 3) points that show neither the arm nor the gripper.

    Args:
        eye: (3,), where the camera is. Its error grows with the distance.
        frames: (N + 1, 4, 4), the joints' where the camera would show them.
        width: Metres between the fingers.
    """
    tool = frames[-1:] @ links.tool_placement
    gaps = np.minimum(gaps_to(links.solids, frames, points)[0], jaws.gaps(tool, width, points))
    return points[gaps > largest_errors(points, eye)]


def without_load(points: np.ndarray, seen: Surroundings, scene: SceneMap, held: Held, tool: np.ndarray) -> np.ndarray:
    """Those of (P, 3) points of `seen` that do not show the load, with the tool at a (4, 4) pose."""
    is_part = held.pulled_to is not None
    surface = held.points if is_part else scene.surroundings.surfaces.get(held.name, held.points)
    surfaces = [transform(invert(scene.correction) @ tool @ invert(held.grasped), surface)]
    surfaces += [seen.surfaces[held.name]] if held.name in seen.surfaces and not is_part else []  # it may have turned
    return points[apart_from(points, np.vstack(surfaces), 1.5 * ITS_OWN)]


def _merged(old: Surroundings, new: Surroundings, carried: str) -> Surroundings:
    """What the new image does not show stays. So does the surface of the object that is `carried`."""
    if new.view is None:
        return replace(new, surfaces=old.surfaces | {n: s for n, s in new.surfaces.items() if n != carried})
    surfaces = {name: points for name, points in old.surfaces.items() if new.view.shares(points)[1] < _GONE}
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
    scene = scene or SceneMap(seen)
    if now.held is None and (found := sight_correction(links.solids, frames, seen.points, seen.eye)) is not None:
        scene = replace(scene, correction=found, calibrated=True)
    points = without_robot(seen.points, seen.eye, links, Jaws(settings), invert(scene.correction) @ frames, now.width)
    if now.held is not None:
        points = without_load(points, seen, scene, now.held, now.tool)
    seen = replace(seen, points=points)
    if now.scene is not None:
        seen = _merged(now.scene.surroundings, seen, now.held.name if now.held else "")
    return replace(scene, surroundings=seen)
