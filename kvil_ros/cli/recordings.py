"""kvil inspect and kvil export."""

from argparse import Namespace
from pathlib import Path

import numpy as np

from kvil_ros.common.files import new_folder
from kvil_ros.common.progress import progress
from kvil_ros.recordings.folder_writer import write_frames
from kvil_ros.recordings.frame import Recording
from kvil_ros.recordings.opening import open_recording


def recording_of(path: Path, options: Namespace) -> Recording:
    """A recording, opened as the camera's flags say."""
    given = {flag: getattr(options, flag) for flag in ("depth_scale", "intrinsics", "as_is")}
    return open_recording(path, options.camera, **given)


def export(options: Namespace) -> None:
    """Write a recording as a frame folder."""
    recording = recording_of(options.recording, options)
    with new_folder(options.output) as folder:
        write_frames(progress(recording, "Exporting", len(recording)), folder)
    print(f"Wrote {len(recording)} frames to {options.output}")


def _print_line(name: str, text: str) -> None:
    print(f"{name + ':':13}{text}", flush=True)


def inspect(options: Namespace) -> None:
    """Say whether it will do as a demonstration. Then read every frame, which is slower, and print what it holds."""
    from kvil_ros.perception.discovery.suitability import suitability

    recording = recording_of(options.recording, options)
    take = suitability(recording)
    _print_line(
        "take", f"will not do as a demonstration: {take.fault}" if take.fault else "looks usable as a demonstration"
    )
    for advice in take.advice:
        _print_line("to improve", advice)
    known, ranges, posed = [], [], 0
    for frame in progress(recording, "Reading", len(recording)):
        depth = frame.depth[frame.depth > 0]
        known.append(depth.size / frame.depth.size)
        ranges += [np.median(depth[::7])] if depth.size else []
        posed += frame.camera_to_world is not None
    gaps, camera = np.diff(recording.times), frame.camera
    pace = f" over {gaps.sum():.2f} s, at {1 / np.median(gaps):.1f} a second" if len(gaps) else ""
    facts = recording.facts | {
        "frames": f"{len(recording)}{pace}",
        "camera": f"{camera.width}x{camera.height}, focal length {camera.fx:.1f} pixels",
        "coverage": f"{np.mean(known):.0%} of pixels have depth"
        + (f", typically {np.median(ranges):.2f} m" if ranges else ""),
        "poses": f"{posed} frames" if posed else "none",
    }
    problems = list(recording.warnings)
    if len(gaps) and (skips := int((gaps > 1.6 * np.median(gaps)).sum())):
        problems.append(f"frames are missing in {skips} place(s), for up to {gaps.max():.2f} s")
    if len(ranges) < len(recording):
        problems.append(f"{len(recording) - len(ranges)} frame(s) have no depth at all")
    for name, text in (*facts.items(), *(("problem", problem) for problem in problems or ["none"])):
        _print_line(name, text)
