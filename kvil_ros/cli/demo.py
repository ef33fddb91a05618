"""kvil demo: from rendered RGB-D bags to a simulated arm that does the task."""

from argparse import Namespace
from pathlib import Path

from kvil_ros.cli.objects import discover_model
from kvil_ros.cli.robot import result_lines
from kvil_ros.cli.showing import render, show_whole
from kvil_ros.cli.skills import print_skill
from kvil_ros.errors import KvilError
from kvil_ros.files import check_writable, model_beside
from kvil_ros.learning.learner import learn
from kvil_ros.perception.models.model import DEMO_MODEL, load_object_model, save_object_model
from kvil_ros.perception.tracking.recording import track
from kvil_ros.progress import share_bar
from kvil_ros.recordings.opening import open_recording
from kvil_ros.report.page import Run, write_report
from kvil_ros.ros.bringup.rehearsal import rehearse
from kvil_ros.sim.tasks import PAPER_TASKS, TASKS
from kvil_ros.sim.teacher import DEMONSTRATIONS
from kvil_ros.skill.file import save_skill
from kvil_ros.tracks import Tracks, save_tracks

_IMAGE_PERIOD = 0.1  # seconds for which the report shows each image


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


def demo(options: Namespace) -> int:
    """Render, track, learn and execute one task, and write its report."""
    folder, whole = options.output, options.whole or options.task not in PAPER_TASKS
    if whole and options.no_scan:
        raise KvilError("--no-scan is only for a task that begins with its object in the gripper")
    check_writable(folder / "skill.kvil")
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
    lines = [
        *result_lines(run.result),
        *(f"true {name}: {error:.1f} (limit {limit:g})" for name, (error, limit) in run.score.items()),
    ]
    print(*(f"  {line}" for line in lines), sep="\n")

    write_report(
        skill,
        f"kvil demo {options.task}" + " --whole" * whole,
        folder / "report.html",
        Run(lines, run.images, _IMAGE_PERIOD),
    )
    print(f"5. The arm {'did' if run.passed else 'did not do'} the task. Open {folder / 'report.html'}")
    return int(not run.passed)
