"""Demonstration recordings to an object model."""

import logging
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from kvil_ros.common.errors import KvilError, concerning, unknown
from kvil_ros.common.files import check_name, check_writable
from kvil_ros.common.progress import progress
from kvil_ros.documents.tracks import HAND
from kvil_ros.perception.discovery import preview
from kvil_ros.perception.discovery.footage import Footage
from kvil_ros.perception.discovery.hints import Hint
from kvil_ros.perception.discovery.kinds import Kind, model_of
from kvil_ros.perception.discovery.pointing import write_pointing_page
from kvil_ros.perception.discovery.roles import Clues, UnclearError, find_roles
from kvil_ros.perception.features import dino
from kvil_ros.perception.models.model import ObjectModel, as_stored
from kvil_ros.perception.preprocessing.corrections import corrected
from kvil_ros.recordings.frame import Recording

logger = logging.getLogger(__name__)

_ENOUGH_DEPTH = 0.4  # of an object's pixels, in its best view
DEFAULT_NAMES = ("workpiece", "target")
TABLE = "table"  # what the target of a task with one name is called


def check_names(names: Sequence[str]) -> None:
    """Refuse what cannot be the names of a moved object and its target, or of a moved object alone."""
    if len(names) not in (1, 2) or len(set(names)) < len(names):
        raise KvilError(
            f"needs two different names, of what is moved and of its target, or one for a task on the table; "
            f"not {', '.join(names)!r}"
        )
    for name in names:
        check_name("object", name)
    if HAND in names[1:]:
        raise KvilError(f"{HAND!r} can be what is moved, but not the target")
    if list(names) == [TABLE]:
        raise KvilError(f"with one name the target is called {TABLE!r}, so what is moved needs another name")


def tracked_names(names: Sequence[str]) -> list[str]:
    """What to track in the demonstrations, with the model that `discover` makes for these names."""
    return [*names, TABLE][:2]


def _check_hints(hints: Sequence[Hint], names: Sequence[str], count: int) -> None:
    """Refuse a hint for an object that is not among the `names`, or for a recording beyond their `count`."""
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
        self.kinds = {name: Kind(name) for name in names if name != HAND}
        self.rows: dict[int, np.ndarray] = {}

    def study(self, number: int, recording: Recording) -> None:
        """Find the objects in the recording with that `number`, and add their views to what is known of their kinds."""
        own_hints = {hint.name: hint for hint in self._hints if hint.number == number}
        clues = Clues(own_hints, self.kinds, frozenset(hint.name for hint in self._hints))
        footage = Footage(corrected(recording).once_well_exposed(), moves_an_object=self._names[0] != HAND)
        roles = find_roles(footage, self._names, clues)
        self.rows[number] = preview.recording_row(footage, roles, self._names)
        for name, region in roles.regions.items():
            self.kinds[name].add(region)


def discover(
    recordings: Sequence[Recording], names: Sequence[str], preview_path: Path, hints: Sequence[Hint] = ()
) -> ObjectModel:
    """The model of the object that the recordings move and of the one that it is brought to, under those `names`.

    Writes a picture of what it took for them to `preview_path`. If it cannot tell, it writes the first frame of the
    unclear recording there, and beside it a page on which to point the object out, and refuses.
    """
    check_names(names)
    check_writable(preview_path)
    _check_hints(hints, names, len(recordings))
    for recording in recordings:  # so that all such refusals come before the slow work
        corrected(recording)
    dino.load()
    found, hinted = _Discovery(names, hints), {hint.number for hint in hints}
    order = sorted(range(1, len(recordings) + 1), key=lambda number: number not in hinted)
    unclear: dict[int, UnclearError] = {}
    for number in progress(order, "Finding the objects"):
        with concerning(recordings[number - 1].path):
            try:
                found.study(number, recordings[number - 1])
            except UnclearError as error:
                unclear[number] = error
    for number, first_error in sorted(unclear.items()):
        recording = recordings[number - 1]
        with concerning(recording.path):
            try:
                if not found.rows:
                    raise first_error
                found.study(number, recording)  # the objects are by now known from the other recordings
            except UnclearError as error:
                page = preview_path.with_suffix(".html")
                first = recording[corrected(recording).once_well_exposed().indices[0]].color
                preview.save_picture(first, preview_path)
                write_pointing_page(page, first, recording.path.name, number, list(found.kinds), error.name)
                raise KvilError(
                    f"cannot tell which thing is the {error.name}: {error}; drag a box round it in {page}, "
                    f"and give `kvil discover` or `kvil learn` --at {number}:{error.name}=X,Y,X2,Y2"
                ) from error

    for name, kind in found.kinds.items():
        if (measured := max(region.measured for region in kind.regions)) < _ENOUGH_DEPTH:
            share = f"{measured:.0%}"
            logger.warning("only %s of the %s has depth, so its shape is a guess; see the preview", share, name)
    model = model_of(found.kinds, tracked_names(names)[len(names) :])
    rows = [found.rows[number] for number in sorted(found.rows)]
    preview.save_picture(preview.overview(rows, model.instances, names), preview_path)
    return as_stored(model)
