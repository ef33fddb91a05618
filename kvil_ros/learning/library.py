"""A folder of skills, each beside the demonstrations that were recorded for it."""

import shutil
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from kvil_ros.common.errors import KvilError, concerning, unknown
from kvil_ros.common.files import check_name, is_name, model_beside, preview_beside
from kvil_ros.documents.tracks import load_tracks
from kvil_ros.learning.learner import learn, update
from kvil_ros.skill.file import load_skill, save_skill
from kvil_ros.skill.model import Skill
from kvil_ros.skill.words import changes


class Library:
    """NAME.kvil, and in NAME.demos/ the tracks 0001.npz and the frames 0001.frames/ of each demonstration.

    A demonstration is written first, so a crash loses only the learning.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        with concerning(folder):
            folder.mkdir(parents=True, exist_ok=True)

    def _path(self, name: str, suffix: str) -> Path:
        path = self.folder / f"{check_name('skill', name)}{suffix}"
        if path.is_symlink():
            raise KvilError(f"{path}: is a link, and could lead out of the skill folder")
        return path

    def check(self, name: str) -> None:
        """Refuse a name under which nothing could be kept."""
        self._path(name, ".kvil")
        self._path(name, ".demos")

    def names(self) -> list[str]:
        """Of the skills, and of those that have only demonstrations yet."""
        paths = (path for path in self.folder.iterdir() if path.suffix in (".kvil", ".demos") and not path.is_symlink())
        return sorted({path.stem for path in paths if is_name(path.stem)})

    def model_of(self, name: str) -> Path:
        """Where the object model is, if one was discovered for the skill."""
        return model_beside(self._path(name, ".kvil"))

    def _numbered(self, name: str, suffix: str) -> list[Path]:
        found = self._path(name, ".demos").glob(f"*{suffix}")
        return sorted((path for path in found if path.stem.isdecimal()), key=lambda path: int(path.stem))

    def demonstrations(self, name: str) -> list[Path]:
        """A skill's tracks files, the oldest first."""
        return self._numbered(name, ".npz")

    def frame_folders(self, name: str) -> list[Path]:
        """A skill's kept frames, the oldest first."""
        return self._numbered(name, ".frames")

    def has_all_frames(self, name: str) -> bool:
        """Whether the skill could be learned again from kept frames alone."""
        file = self._path(name, ".kvil")
        learned = load_skill(file).demonstrations if file.exists() else []
        paths = [self.folder / demonstration.name for demonstration in learned] + self.demonstrations(name)
        folder = self._path(name, ".demos")
        return all(path.parent == folder and any(folder.glob(f"{path.stem}.frames*")) for path in paths)

    def next_demonstration(self, name: str) -> Path:
        """The path of the next one, without a suffix."""
        # Discarded ones keep their numbers, so that a name never stands for two demonstrations.
        folder = self._path(name, ".demos")
        numbers = [int(stem) for file in folder.glob("*") if (stem := file.name.partition(".")[0]).isdecimal()]
        return folder / f"{max(numbers, default=0) + 1:04d}"

    def discard_last(self, name: str) -> Path:
        """Its tracks and frames are only renamed."""
        parts = self.demonstrations(name) + self.frame_folders(name)
        if not parts:
            raise KvilError(f"{name} has no recorded demonstration to discard")
        last = max(int(part.stem) for part in parts)
        with concerning(parts[0].parent):
            return [part.rename(f"{part}.discarded") for part in parts[::-1] if int(part.stem) == last][-1]

    def delete(self, name: str) -> None:
        """The skill, its object model and its demonstrations, for good."""
        self._require(name)
        with concerning(self.folder):
            for file in (self._path(name, ".kvil"), self.model_of(name), preview_beside(self.model_of(name))):
                file.unlink(missing_ok=True)
            if self._path(name, ".demos").exists():
                shutil.rmtree(self._path(name, ".demos"))

    def _require(self, name: str) -> None:
        self.check(name)
        if name not in self.names():
            raise unknown("skill", name, self.names())

    def refresh(self, name: str, settings: Mapping[str, Any], again: bool = False) -> tuple[Skill | None, list[str]]:
        """The skill, brought up to date with its demonstrations on disk, and what that changed. None if it has none."""
        self._require(name)
        file, prefix = self._path(name, ".kvil"), f"{name}.demos/"
        old = load_skill(file) if file.exists() else None
        known = [demonstration.name for demonstration in old.demonstrations] if old else []
        on_disk = {prefix + path.name: path for path in self.demonstrations(name)}
        tracks = {label: replace(load_tracks(path), name=label) for label, path in on_disk.items()}
        # One that was tracked again, with another object model, replaces what the skill has of it.
        learned = {demonstration.name: demonstration.model_id for demonstration in old.demonstrations} if old else {}
        added = [one for label, one in tracks.items() if learned.get(label) != one.model_id]
        gone = [label for label in known if label.startswith(prefix) and (self.folder / f"{label}.discarded").exists()]
        gone += [one.name for one in added if one.name in known]
        if not added and len(gone) == len(known):
            file.unlink(missing_ok=True)
            return None, ["No demonstration is left."]
        if old is not None and not (added or gone or again):
            return old, []
        skill = learn(added, settings) if old is None else update(old, added, gone, settings)
        save_skill(skill, file)
        return skill, ["This is a new skill."] if old is None else changes(old, skill)
