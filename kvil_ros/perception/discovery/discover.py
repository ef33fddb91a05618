"""Demonstration recordings to an object model."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from kvil_ros.errors import KvilError, concerning, unknown
from kvil_ros.files import check_name, check_writable
from kvil_ros.perception.discovery import preview
from kvil_ros.perception.discovery.correspondence import build_name
from kvil_ros.perception.discovery.footage import Footage
from kvil_ros.perception.discovery.hints import Hint
from kvil_ros.perception.discovery.merging import Collection
from kvil_ros.perception.discovery.roles import Clues, Study, UnclearError
from kvil_ros.perception.models.model import ObjectModel, fingerprint
from kvil_ros.progress import progress
from kvil_ros.recordings.frame import Recording
from kvil_ros.tracks import HAND

DEFAULT_NAMES = ("workpiece", "target")
_MAX_SIZE_RATIO = 2.5  # between instances of one name; beyond it, something else was taken for one of them


def check_names(names: Sequence[str]) -> None:
    """Refuse what cannot be the names of a moved object and its target."""
    if len(names) != 2 or names[0] == names[1]:
        raise KvilError(f"needs two different names, of what is moved and of its target, not {', '.join(names)!r}")
    for name in names:
        check_name("object", name)
    if names[1] == HAND:
        raise KvilError(f"{HAND!r} can be what is moved, but not the target")


def _check_hints(hints: Sequence[Hint], names: Sequence[str], count: int) -> None:
    objects = [name for name in names if name != HAND]
    for hint in hints:
        if hint.name not in objects:
            raise unknown("object after --at:", hint.name, objects)
        if not 1 <= hint.number <= count:
            raise KvilError(f"--at names recording {hint.number}, but they count from 1 to {count}")


class _Discovery:
    """What the recordings have shown so far. They are numbered from 1."""

    def __init__(self, names: Sequence[str], hints: Sequence[Hint]) -> None:
        self._names, self._hints = names, hints
        self.collections = {name: Collection() for name in names if name != HAND}
        self.rows: dict[int, np.ndarray] = {}

    def study(self, number: int, recording: Recording) -> None:
        known = {name: collection.instances for name, collection in self.collections.items()}
        own_hints = {hint.name: hint for hint in self._hints if hint.number == number}
        footage = Footage(recording)
        clues = Clues(own_hints, known, frozenset(hint.name for hint in self._hints))
        trails, goal = Study(footage, clues).objects(*self._names)
        for name, trail in trails.items():
            size = trail.reconstruction.draft().size
            for other in known[name]:
                if not 1 / _MAX_SIZE_RATIO < size / other.size < _MAX_SIZE_RATIO and name not in own_hints:
                    sizes = f"{1000 * size:.0f} mm across, and {1000 * other.size:.0f} mm in another recording"
                    raise UnclearError(name, f"what was taken for it is {sizes}")
        self.rows[number] = preview.recording_row(footage, trails, self._names, goal)
        for name, trail in trails.items():
            self.collections[name].add(trail.reconstruction)


def discover(
    recordings: Sequence[Recording], names: Sequence[str], preview_path: Path, hints: Sequence[Hint] = ()
) -> ObjectModel:
    """The model of the object that the recordings move and of the one that it is brought to, under those `names`.

    Writes a picture of what it took for them to `preview_path`. If it cannot tell, it writes the first frame of the
    unclear recording there, and refuses.
    """
    check_names(names)
    check_writable(preview_path)
    _check_hints(hints, names, len(recordings))
    found, hinted = _Discovery(names, hints), {hint.number for hint in hints}
    order = sorted(range(1, len(recordings) + 1), key=lambda number: number not in hinted)
    for number in progress(order, "Finding the objects"):
        with concerning(recordings[number - 1].path), suppress(UnclearError):
            found.study(number, recordings[number - 1])
    for number in sorted(set(order) - set(found.rows)):  # the objects may by now be known from the other recordings
        recording = recordings[number - 1]
        with concerning(recording.path):
            try:
                found.study(number, recording)
            except UnclearError as error:
                preview.save_picture(preview.with_grid(recording[0].color), preview_path)
                raise KvilError(
                    f"cannot tell which thing is the {error.name}: {error}; read its pixel from {preview_path}, "
                    f"and give `kvil discover` or `kvil learn` --at {number}:{error.name}=X,Y"
                ) from error

    built = {name: build_name(collection.instances, collection.stood) for name, collection in found.collections.items()}
    instances = {name: known for name, (_, known) in built.items()}
    rows = [found.rows[number] for number in sorted(found.rows)]
    preview.save_picture(preview.overview(rows, instances, names), preview_path)
    shapes = {name: shape for name, (shape, _) in built.items()}
    return ObjectModel(shapes, fingerprint(shapes), instances=instances)
