"""kvil learn, kvil show, kvil report and kvil rollout."""

import json
from argparse import Namespace
from pathlib import Path
from typing import TYPE_CHECKING

from kvil_ros.common.errors import KvilError, concerning
from kvil_ros.common.files import check_writable, model_beside
from kvil_ros.common.settings import read_overrides
from kvil_ros.documents import executions
from kvil_ros.documents.tracks import Tracks, load_tracks, save_tracks
from kvil_ros.skill.file import load_skill, save_skill
from kvil_ros.skill.model import Skill
from kvil_ros.skill.words import changes

if TYPE_CHECKING:  # learning from tracks needs no vision library
    from kvil_ros.perception.models.model import ObjectModel
    from kvil_ros.recordings.frame import Recording

_RECORDINGS = (".bag", ".mcap", ".db3", ".zstd", ".active", ".yaml", ".r3d", ".zip", ".mkv", ".mp4", ".mov")


def print_skill(skill: Skill) -> None:
    """Its steps, constraints and advice."""
    used = len(next(iter(skill.stages.values()))[0].shown)
    print(f"From {used} demonstration{'s' * (used > 1)}, with the {skill.master} as the master:")
    print(*(f"  {number}. {line}" for number, line in enumerate(skill.steps(), 1)), sep="\n")
    print("Constraints:", *(f"  {line}" for line in skill.describe()), sep="\n")
    if skill.doubts:
        print("The skill failed its own check, and a robot will refuse it unless forced.")
    if skill.advice:
        print("Advice:", *(f"  {line}" for line in skill.advice), sep="\n")


def _is_recording(path: Path) -> bool:
    return path.is_dir() or path.suffix.lower() in _RECORDINGS


def _model_for(options: Namespace, recordings: list["Recording"], old: Skill | None) -> tuple["ObjectModel", list[str]]:
    """The model that is given, or the updated skill's own, or a newly discovered one; and the names to track."""
    from kvil_ros.cli.objects import discover_model
    from kvil_ros.perception.discovery.discover import DEFAULT_NAMES, tracked_names
    from kvil_ros.perception.models.model import load_object_model

    if options.objects is not None:
        return load_object_model(options.objects), options.only
    if old is not None and model_beside(options.update).is_file():
        model = load_object_model(model_beside(options.update))
        return model, options.only or list(old.shapes)
    if old is not None or len(recordings) < len(options.demonstrations):
        raise KvilError(f"{recordings[0].path}: needs --objects MODEL, the model that made the other tracks")
    if options.only:
        raise KvilError("--only needs --objects MODEL; to name the objects that are discovered, use --names")
    names = list(options.names or DEFAULT_NAMES)
    return discover_model(recordings, names, options.at, model_beside(options.output)), tracked_names(names)


def _demonstrations(options: Namespace, old: Skill | None) -> tuple[list[Tracks], "ObjectModel | None"]:
    """The tracks, and the model that made those of the recordings, if it is to be kept beside the skill."""
    recordings = [path for path in options.demonstrations if _is_recording(path)]
    discovering = bool(recordings) and not options.objects and old is None
    if options.names and not discovering:
        raise KvilError("--names is for discovering objects: give recordings, and no --objects or --update")
    if options.at and not recordings:
        raise KvilError("--at points at an object in a recording, and none is given")
    if not recordings:
        return [load_tracks(path) for path in options.demonstrations], None
    from kvil_ros.cli.objects import chosen_pixels
    from kvil_ros.cli.recordings import recording_of
    from kvil_ros.perception.tracking.recording import track_demonstration

    opened = {path: recording_of(path, options) for path in recordings}  # all refusals before any slow work
    model, names = _model_for(options, [opened[path] for path in recordings], old)
    pixels = chosen_pixels([] if discovering else options.at, len(options.demonstrations))
    tracks = [
        track_demonstration(opened[path], model, names, at) if path in opened else load_tracks(path)
        for path, at in zip(options.demonstrations, pixels)
    ]
    return tracks, None if options.objects else model


def learn(options: Namespace) -> None:
    """Write a new or an updated skill, and the object model if one was discovered."""
    from kvil_ros.learning import learner
    from kvil_ros.learning.settings import LearningSettings

    output = options.output or options.update
    if output is None:
        raise KvilError("learn needs -o SKILL, or --update SKILL")
    if options.without and not options.update:
        raise KvilError("--without needs --update SKILL")
    check_writable(output, *options.demonstrations, *filter(None, [options.objects, options.config]))
    settings = read_overrides(LearningSettings, options.config)
    old = load_skill(options.update) if options.update else None
    demonstrations, model = _demonstrations(options, old)
    if old is None:
        skill = learner.learn(demonstrations, settings)
    else:
        with concerning(options.update):
            skill = learner.update(old, demonstrations, options.without, settings)
    if model is not None:  # only now, so that a failure leaves an older skill with its own model
        from kvil_ros.perception.models.model import save_object_model

        save_object_model(model, model_beside(output))
        print(f"Wrote the object model {model_beside(output)}")
    save_skill(skill, output)
    if old is not None:
        print(*changes(old, skill), sep="\n")
    print_skill(skill)


def show(options: Namespace) -> None:
    """Print a skill, in words or as JSON."""
    skill = load_skill(options.skill)
    if options.json:
        print(json.dumps(skill.summary(), indent=2))
        return
    print_skill(skill)
    print("Demonstrations:", *(f"  {n}. {d.name}" for n, d in enumerate(skill.demonstrations, 1)), sep="\n")


def report(options: Namespace) -> None:
    """Write the web page of a skill, or of an execution."""
    check_writable(options.output, options.skill)
    if options.skill.is_dir() or options.skill.suffix == executions.SUFFIX:
        from kvil_ros.report.execution import write_execution

        write_execution(executions.load_execution(options.skill), options.output)
    else:
        from kvil_ros.report.page import write_report

        write_report(load_skill(options.skill), options.skill.name, options.output)
    print(f"Wrote {options.output}")


def rollout(options: Namespace) -> None:
    """Write the tracks of a dry run."""
    check_writable(options.output, options.skill, options.scene)
    skill, scene = load_skill(options.skill), load_tracks(options.scene)
    from kvil_ros.control.settings import ControlSettings
    from kvil_ros.planning import rollout as dry_run

    tracks = dry_run.rollout(skill, scene, read_overrides(ControlSettings, options.config), repeats=options.repeats)
    save_tracks(tracks, options.output)
    seconds = tracks.time[-1] - tracks.time[0]
    outcome = (
        f"The {' and the '.join(skill.stages)} settled after {seconds:.1f} s." if seconds else "Nothing is left to do."
    )
    print(outcome, f"Wrote {options.output}")
