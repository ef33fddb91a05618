"""kvil demo: from rendered RGB-D bags to a simulated arm that does the task."""

import os
from argparse import Namespace
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

from kvil_ros.cli import lab
from kvil_ros.cli.objects import discover_model
from kvil_ros.cli.robot import result_lines
from kvil_ros.cli.showing import film_in_the_lab, render, show_whole
from kvil_ros.cli.skills import print_skill
from kvil_ros.common.files import check_writable, model_beside
from kvil_ros.common.progress import share_bar
from kvil_ros.documents.tracks import Tracks, save_tracks
from kvil_ros.learning.learner import learn
from kvil_ros.perception.models.model import DEMO_MODEL, load_object_model, save_object_model
from kvil_ros.perception.tracking.recording import track
from kvil_ros.recordings.opening import open_recording
from kvil_ros.report.page import Run, write_report
from kvil_ros.ros.bringup.rehearsal import rehearse
from kvil_ros.sim.tasks import PAPER_TASKS, TASKS
from kvil_ros.sim.tasks.judge import Check
from kvil_ros.sim.teacher import DEMONSTRATIONS
from kvil_ros.skill.file import load_skill, save_skill
from kvil_ros.skill.model import Skill

_IMAGE_PERIOD = 0.1  # seconds for which the report shows each image
_MOST_IMAGES = 100
_TRIAL = 10  # one with the UR5e and other instances, in which seed 0 has a plan for pouring


def _tracks_of_held(options: Namespace, discovered: Path | None) -> list[Tracks]:
    task, folder = TASKS[options.task], options.output
    print(f"1. Rendering {DEMONSTRATIONS} demonstrations into ROS 2 bags in {folder / 'demos'}", flush=True)
    bags = render(options.task, options.seed, folder / "demos")

    recordings, objects = [open_recording(bag) for bag in bags], [task.slave, task.master]
    print(f"2. {'Discovering and tracking' if discovered else 'Tracking'} the objects in their pixels", flush=True)
    if discovered:
        save_object_model(discover_model(recordings, objects, [], discovered), discovered)
    model = load_object_model(discovered or DEMO_MODEL)
    tracks = [track(recording, model, objects[::-1]) for recording in recordings]
    for bag, demonstration in zip(bags, tracks):
        save_tracks(demonstration, folder / "tracks" / f"{bag.name}.npz")
    return tracks


def _tracks_of_whole(options: Namespace) -> list[Tracks]:
    print(f"1. Rendering {DEMONSTRATIONS} demonstrations into ROS 2 bags in {options.output / 'demos'}", flush=True)
    print("2. Tracking the objects and the hand in their pixels", flush=True)
    return show_whole(options.task, options.seed, options.output)


def _truth_lines(score: Check) -> list[str]:
    """The simulator's verdict on each condition."""
    return [
        f"{'ok  ' if error <= limit else 'MISS'} {name}: {error:.1f}, and at most {limit:g} will do"
        for name, (error, limit) in score.items()
    ]


def _finish(skill: Skill, options: Namespace, lines: list[str], images: list[np.ndarray], is_done: bool) -> int:
    """Print the verdict and write the report. Returns the exit status."""
    print(*(f"  {line}" for line in lines), sep="\n")
    flags = [flag for flag, is_given in (("--whole", options.whole), ("--no-scan", options.no_scan)) if is_given]
    run, report = Run(lines, images[:: 1 + len(images) // _MOST_IMAGES], _IMAGE_PERIOD), options.output / "report.html"
    write_report(skill, " ".join(["kvil demo", options.task, *flags]), report, run)
    print(f"5. The arm {'did' if is_done else 'did not do'} the task. Open {report}")
    return int(not is_done)


def _in_the_lab(options: Namespace) -> int:
    """A lab's whole path: nothing is scanned, shipped or known beforehand."""
    folder, task, seed = options.output, options.task, options.seed
    skill, calibration = folder / "skill.kvil", folder / "camera.calib"
    print(f"1. Filming three demonstrations with one pair of objects, into {folder / 'demos'}", flush=True)
    bags = film_in_the_lab(task, seed, folder / "demos", workers=min(len(os.sched_getaffinity(0)), 3))
    with ThreadPoolExecutor(1) as beside:
        calibrating = beside.submit(lab.calibrate, seed, _TRIAL, calibration)
        print("2. kvil learn: finding the objects, tracking them and learning", flush=True)
        lab.learn(task, bags, skill, shows_progress=True)
        print(*(f"  {number}. {line}" for number, line in enumerate(load_skill(skill).steps(), 1)), sep="\n")
        print(f"3. kvil calibrate, in another room: {calibrating.result()}", flush=True)
    print("4. kvil execute: a simulated UR5e does it there, with other objects of those kinds", flush=True)
    run = lab.execute(skill, calibration, folder, task, seed, _TRIAL, shows_progress=True)
    lines = [f"{run.cause}: {run.message}", *_truth_lines(run.score), f"The video is {folder / 'run.mp4'}"]
    return _finish(load_skill(skill), options, lines, run.images, run.passed)


def demo(options: Namespace) -> int:
    """Render, track, learn and execute one task, and write its report."""
    folder, whole = options.output, options.whole or options.task not in PAPER_TASKS
    check_writable(folder / "skill.kvil")
    if whole and options.no_scan:
        return _in_the_lab(options)
    discovered = model_beside(folder / "skill.kvil") if options.no_scan else None
    tracks = _tracks_of_whole(options) if whole else _tracks_of_held(options, discovered)

    print("3. Learning", flush=True)
    skill = learn(tracks)
    save_skill(skill, folder / "skill.kvil")
    print_skill(skill)

    which = "demonstrated" if discovered else "new"
    print(f"4. Starting the ROS nodes and a simulated UR5e, with {which} objects in a new place", flush=True)
    with share_bar("Executing") as advance:
        in_view = TASKS[options.task].objects
        run = rehearse(
            folder / "skill.kvil", options.task, options.seed, in_view, folder / "nodes.log", advance, discovered, whole
        )
    return _finish(skill, options, [*result_lines(run.result), *_truth_lines(run.score)], run.images, run.passed)
