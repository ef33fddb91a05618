"""The file in which the controller remembers what its gripper holds, across a restart (docs/formats.md)."""

from dataclasses import asdict
from pathlib import Path

import numpy as np

from kvil_ros.common.archive import pack_document, parsing, read_document
from kvil_ros.common.errors import concerning
from kvil_ros.common.files import write_bytes
from kvil_ros.documents.surroundings import Surroundings
from kvil_ros.execution.task_state import TaskState
from kvil_ros.execution.trail import TrailRecorder
from kvil_ros.planning.situation import Held, SceneMap, Trail

FORMAT, VERSION = "kvil load", 1
_HELD = ("name", "points", "grasped", "width", "opening", "weight", "twist", "around", "offset", "pulled_to")
_SURROUNDINGS = ("time", "eye", "table", "points", "surfaces")


def remember(path: Path, held: Held | None, scene: SceneMap | None, trail: Trail) -> None:
    """Write the load, the map of the cell and the tool's past poses to the file. Delete it if nothing is held."""
    if held is None or scene is None:
        with concerning(path):
            path.unlink(missing_ok=True)
        return
    content = {
        "held": {name: getattr(held, name) for name in _HELD},
        "surroundings": {name: getattr(scene.surroundings, name) for name in _SURROUNDINGS},
        "correction": scene.correction,
        "calibrated": scene.calibrated,
        "trail": asdict(trail),
    }
    write_bytes(path, pack_document(FORMAT, VERSION, content))


def recall(path: Path) -> TaskState | None:
    """The load, the map and the trail, or None if there is no file. No task is resumed from it."""
    if not path.exists():
        return None
    with concerning(path), parsing(f"a {FORMAT} file"):
        content = read_document(path, FORMAT, VERSION)
        scene = SceneMap(Surroundings(**content["surroundings"]), content["correction"], content["calibrated"])
        trail = Trail(**content["trail"])
        recorder = TrailRecorder(trail.poses, trail.engaged[:-1])
        recorder.is_engaged, recorder.pressed = bool(trail.engaged[-1]), np.array(trail.pressed)
        return TaskState(recorder, held=Held(**content["held"]), scene=scene)
