"""From recordings to a skill in one call: discover the objects, track them, and learn."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from kvil_ros.common.errors import KvilError
from kvil_ros.common.files import PathLike, check_writable, model_beside, preview_beside
from kvil_ros.common.progress import Listener, reported_to
from kvil_ros.common.settings import checked_values
from kvil_ros.learning.learner import learn
from kvil_ros.learning.settings import LearningSettings
from kvil_ros.perception.discovery.discover import DEFAULT_NAMES, discover, tracked_names
from kvil_ros.perception.models.model import save_object_model
from kvil_ros.perception.tracking.recording import track_demonstration
from kvil_ros.recordings.frame import Recording
from kvil_ros.recordings.opening import open_recording
from kvil_ros.skill.file import save_skill
from kvil_ros.skill.model import Skill


def teach(
    recordings: Sequence[PathLike | Recording],
    path: PathLike,
    names: Sequence[str] = DEFAULT_NAMES,
    settings: Mapping[str, Any] | None = None,
    *,
    on_progress: Listener | None = None,
) -> Skill:
    """Do what `kvil learn` does with recordings alone, and return the skill.

    Args:
        recordings: Paths, or what `open_recording` returns.
        path: Of the skill's file. Its object model and a preview of that are written beside it.
        names: For the moved object and for its target. With one name, the task is done on the table.
        settings: As for `learn`.
        on_progress: Called with what is being done, and the share of that from 0 to 1.
    """
    if isinstance(recordings, str | Path) or isinstance(names, str) or not recordings:
        raise KvilError("give a list of one or more recordings, and a list of names")
    path, model_path = Path(path), model_beside(Path(path))
    checked_values(LearningSettings, settings or {})  # all refusals before any slow work
    opened = [one if isinstance(one, Recording) else open_recording(one) for one in recordings]
    check_writable(path, *(one.path for one in opened))
    with reported_to(on_progress):
        model = discover(opened, names, preview_beside(model_path))
        skill = learn([track_demonstration(one, model, tracked_names(names)) for one in opened], settings)
    save_object_model(model, model_path)  # only now, so that a failure leaves an older skill with its own model
    save_skill(skill, path)
    return skill
