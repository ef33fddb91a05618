"""A folder of skills, each beside the demonstrations that were recorded for it."""

import shutil
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from kvil_ros.errors import KvilError, concerning, unknown
from kvil_ros.files import check_name, is_name
from kvil_ros.learning.learner import learn, update
from kvil_ros.skill.file import load_skill, save_skill
from kvil_ros.skill.model import Skill
from kvil_ros.skill.words import changes
from kvil_ros.tracks import Tracks, load_tracks, save_tracks


class Library:
    """NAME.kvil and NAME.demos/0001.npz, ... A demonstration is written first, so a crash loses only the learning."""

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
        paths = (path for path in self.folder.iterdir() if path.suffix in (".kvil", ".demos") and not path.is_symlink())
        return sorted({path.stem for path in paths if is_name(path.stem)})

    def demonstrations(self, name: str) -> list[Path]:
        return sorted(
            (file for file in self._path(name, ".demos").glob("*.npz") if file.stem.isdecimal()),
            key=lambda f: int(f.stem),
        )

    def add(self, name: str, tracks: Tracks) -> Path:
        # Discarded ones keep their numbers, so that a name never stands for two demonstrations.
        folder = self._path(name, ".demos")
        numbers = [int(stem) for file in folder.glob("*") if (stem := file.name.partition(".")[0]).isdecimal()]
        path = folder / f"{max(numbers, default=0) + 1:04d}.npz"
        save_tracks(tracks, path)
        return path

    def discard_last(self, name: str) -> Path:
        """The file is only renamed."""
        files = self.demonstrations(name)
        if not files:
            raise KvilError(f"{name} has no recorded demonstration to discard")
        with concerning(files[-1]):
            return files[-1].rename(f"{files[-1]}.discarded")

    def delete(self, name: str) -> None:
        self._require(name)
        with concerning(self.folder):
            self._path(name, ".kvil").unlink(missing_ok=True)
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
        added = [replace(load_tracks(path), name=label) for label, path in on_disk.items() if label not in known]
        gone = [label for label in known if label.startswith(prefix) and (self.folder / f"{label}.discarded").exists()]
        if not added and len(gone) == len(known):
            file.unlink(missing_ok=True)
            return None, ["No demonstration is left."]
        if old is not None and not (added or gone or again):
            return old, []
        skill = learn(added, settings) if old is None else update(old, added, gone, settings)
        save_skill(skill, file)
        return skill, ["This is a new skill."] if old is None else changes(old, skill)
