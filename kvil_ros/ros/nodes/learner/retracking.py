"""Tracks made from the frames that a skill's demonstrations left, with a discovered object model or a given one."""

from collections.abc import Sequence
from pathlib import Path

from kvil_ros.common.errors import KvilError
from kvil_ros.common.files import preview_beside
from kvil_ros.documents.tracks import HAND, load_tracks, same_points, save_tracks
from kvil_ros.learning.library import Library
from kvil_ros.perception.discovery.discover import discover, tracked_names
from kvil_ros.perception.models.model import ObjectModel, load_object_model, save_object_model
from kvil_ros.perception.tracking.recording import track_demonstration
from kvil_ros.recordings.opening import open_recording


def _track_all(folders: Sequence[Path], model: ObjectModel, names: Sequence[str]) -> None:
    """Nothing is replaced unless all of them can be tracked."""
    made = [track_demonstration(open_recording(folder), model, names) for folder in folders]
    for folder, tracks in zip(folders, made):
        save_tracks(tracks, folder.with_suffix(".npz"))


def discover_again(library: Library, skill: str, names: Sequence[str]) -> list[str]:
    """Make the skill's own model, and its tracks, from all its frames. Returns what to tell the user."""
    folders, file = library.frame_folders(skill), library.model_of(skill)
    if not folders:
        return []
    if not library.has_all_frames(skill):  # a new model would orphan the other demonstrations
        if not file.is_file():
            raise KvilError(f"{skill} has demonstrations without frames; launch with the model that tracked them")
        return track_outdated(library, skill, file, [])
    model = discover([open_recording(folder) for folder in folders], names, preview_beside(file))
    names = tracked_names(names)
    _track_all(folders, model, names)
    save_object_model(model, file)
    return [f"Found the {names[0]} and the {names[1]}. Check {preview_beside(file)}"]


def track_missed(folder: Path, model_file: Path, names: Sequence[str]) -> list[str]:
    """Track a demonstration's frames again if its live tracks lack one of the `names`. Returns what to tell the user.

    On a busy computer, a short demonstration can be over before perception has found its objects.
    """
    live = load_tracks(folder.with_suffix(".npz"))
    missed = [name for name in names if name not in live.points and name != HAND]
    if not missed or not live.model_id:  # tracks with no model's name are from a user's own tracker
        return []
    try:
        _track_all([folder], load_object_model(model_file), [*live.points, *missed])
    except KvilError:  # it was not there, and the task may do without
        return []
    return [f"Perception had missed the {missed[0]}, so the frames were tracked again."]


def track_outdated(library: Library, skill: str, model_file: Path, names: Sequence[str]) -> list[str]:
    """Track the demonstrations again that this model has not tracked. Returns what to tell the user."""
    model, folders = load_object_model(model_file), library.frame_folders(skill)
    files = [folder.with_suffix(".npz") for folder in folders]
    # Tracks with no model's name are from a user's own tracker, and stay.
    outdated = [
        folder
        for folder, file in zip(folders, files)
        if file.exists() and not same_points(load_tracks(file).model_id, model.id)
    ]
    _track_all(outdated, model, names)
    notes = [f"Tracked {len(outdated)} demonstration(s) again, with {model_file}."] if outdated else []
    for folder in (folder for folder, file in zip(folders, files) if not file.exists()):
        try:
            _track_all([folder], model, names)
        except KvilError as error:  # perception saw nothing in it at the time either
            notes.append(f"Left out {error}.")
    return notes
