"""kvil discover, kvil weights, kvil scan, kvil train and kvil track."""

from argparse import Namespace
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import numpy as np

from kvil_ros.cli.recordings import recording_of
from kvil_ros.common.errors import KvilError, concerning
from kvil_ros.common.files import check_name, check_writable, preview_beside
from kvil_ros.common.progress import progress
from kvil_ros.documents.tracks import HAND, save_tracks
from kvil_ros.geometry.fit import diameter
from kvil_ros.perception import weights as pretrained
from kvil_ros.perception.discovery import discover as discovery
from kvil_ros.perception.discovery.discover import DEFAULT_NAMES
from kvil_ros.perception.discovery.hints import Hint
from kvil_ros.perception.models.model import ObjectModel, load_object_model, save_object_model
from kvil_ros.perception.scanning.scan import make_scan
from kvil_ros.perception.tracking.overlay import video_file
from kvil_ros.perception.tracking.recording import track as track_recording
from kvil_ros.recordings.frame import Recording
from kvil_ros.recordings.masks import UNNAMED


def discover_model(
    recordings: Sequence[Recording], names: Sequence[str], hints: Sequence[str], path: Path
) -> ObjectModel:
    """Discover the objects, and say what was found. The preview goes beside `path`, and the model is not yet saved."""
    preview = preview_beside(path)
    model = discovery.discover(recordings, names, preview, [Hint.parse(hint) for hint in hints])
    for name, instances in model.instances.items():
        sizes = ", ".join(f"{1000 * instance.size:.0f}" for instance in instances)
        print(f"{name}: {len(instances)} instance{'s' * (len(instances) > 1)}, {sizes} mm across")
    print(f"Check {preview}", flush=True)
    return model


def chosen_pixels(hints: Sequence[str], recordings: int) -> list[dict[str, tuple[int, int]]]:
    """For each recording, the pixels that `--at` gives by name. A box counts as its middle."""
    pixels: list[dict[str, tuple[int, int]]] = [{} for _ in range(recordings)]
    for hint in map(Hint.parse, hints):
        if not 1 <= hint.number <= recordings:
            raise KvilError(f"--at names recording {hint.number}, and there are {recordings}")
        pixels[hint.number - 1][hint.name] = tuple(np.mean(hint.corners, 0).astype(int).tolist())
    return pixels


def discover(options: Namespace) -> None:
    """Write the object model of some demonstrations."""
    check_writable(options.output, *options.recordings)
    recordings = [recording_of(path, options) for path in options.recordings]
    model = discover_model(recordings, options.names or DEFAULT_NAMES, options.at, options.output)
    save_object_model(model, options.output)
    print(f"Wrote {options.output}")


def weights(options: Namespace) -> None:
    """Download the pretrained models, or mend their files."""
    for model in (pretrained.DINO, pretrained.SAM):
        print(f"{model.title} (Apache-2.0) is in {pretrained.fetch(model, options.folder, repair=True)}", flush=True)
    if options.folder is not None:
        print(f"To use that folder, here or on another computer, set {pretrained.FOLDER_VARIABLE} to its path.")


def scan(options: Namespace) -> None:
    """Write the scan of a sweep, by odometry if it has no poses."""
    check_name("object", options.name)
    if options.name == HAND:
        raise KvilError(f"{HAND!r} is the name of a person's hand, which needs no scan")
    recording = recording_of(options.recording, options)
    frames, middle = iter(recording), recording[len(recording) // 2]
    unnamed = list(middle.masks) == [UNNAMED]
    if middle.masks and options.name not in middle.masks and not unnamed:
        raise KvilError(f"{options.recording}: has masks of {', '.join(middle.masks)}, but none of {options.name}")
    if middle.camera_to_world is None:
        from kvil_ros.perception.scanning.odometry import camera_poses

        with concerning(options.recording):
            poses = camera_poses(progress(recording, "Following the camera", len(recording)))
        frames = (replace(frame, camera_to_world=pose) for frame, pose in zip(recording, poses))
    if unnamed:
        frames = (replace(frame, masks={options.name: frame.masks[UNNAMED]}) for frame in frames)
    with concerning(options.recording):
        surface = make_scan(frames, len(recording), options.name, options.output)
    print(
        f"Found a {options.name} {1000 * diameter(surface.points):.0f} mm across. "
        f"Check {options.output / 'preview.png'}"
    )


def train(options: Namespace) -> None:
    """Write a model of some scans, and say how well it does on held-out views."""
    # Imported here, since torch takes seconds that the other commands need not pay.
    from kvil_ros.perception.training import trainer
    from kvil_ros.perception.training.updating import with_scans

    output, scans = options.output or options.update, options.scans
    if output is None:
        raise KvilError("train needs -o MODEL, or --update MODEL")
    check_writable(output)
    update = with_scans(load_object_model(options.update) if options.update else ObjectModel({}, ""), scans)
    for what, count in update.skipped.items():
        print(f"Skipped {count} {what}")
    model, data, checkpoint = update.model, update.untrained, Path(f"{output}.checkpoint")
    if data.shapes:
        network = trainer.train(data, options.steps or trainer.STEPS, checkpoint, options.network)
        model = replace(model, networks=[*model.networks, network])
    save_object_model(model, output)
    checkpoint.unlink(missing_ok=True)
    print(f"Wrote {output}, with scans of {', '.join(f'{len(known)} {name}' for name, known in model.scans.items())}.")
    if data.shapes:
        print("On held-out views:")
        accuracy = trainer.held_out_accuracy(load_object_model(output), data)
    for name in data.shapes:
        found = accuracy.get(name)
        figures = found and f"masks overlap {found.overlap:.0%}, matches miss by {1000 * found.miss:.1f} mm (median)"
        print(f"  {name}: {figures or 'too few views to hold one out'}")


def track(options: Namespace) -> None:
    """Write the tracks of a recording."""
    check_writable(options.output, options.recording, options.objects)
    recording = recording_of(options.recording, options)
    model = load_object_model(options.objects)
    with ExitStack() as outputs:
        draw = None
        if options.video:
            rate = 1 / np.median(np.diff(recording.times)) if len(recording) > 1 else 1
            draw = outputs.enter_context(video_file(options.video, recording[0].camera, max(round(rate), 1)))
        with concerning(options.recording):
            tracks = track_recording(recording, model, options.only, at=chosen_pixels(options.at, 1)[0], on_frame=draw)
        save_tracks(tracks, options.output)
    for name, confidence in tracks.confidence.items():
        print(f"{name}: seen in {np.count_nonzero(confidence)} of {len(confidence)} frames")
    for doubt in tracks.doubts:
        print(f"Doubt: {doubt}")
