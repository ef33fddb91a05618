"""kvil demo: from rendered RGB-D bags to a simulated arm that does the task."""

import re
import shutil
from argparse import Namespace
from pathlib import Path

from kvil_ros.cli.objects import discover_model
from kvil_ros.cli.robot import result_lines
from kvil_ros.cli.skills import print_skill
from kvil_ros.files import check_writable, model_beside, new_folder
from kvil_ros.learning.learner import learn
from kvil_ros.perception.objects.model import DEMO_MODEL, load_object_model, save_object_model
from kvil_ros.perception.tracking.recording import track
from kvil_ros.progress import progress, share_bar
from kvil_ros.recordings.bag_writer import write_bag
from kvil_ros.recordings.opening import open_recording
from kvil_ros.report.page import Run, write_report
from kvil_ros.ros.bringup.rehearsal import rehearse
from kvil_ros.sim.demonstrations import DEMONSTRATIONS, demonstrations
from kvil_ros.sim.tasks import TASKS
from kvil_ros.skill.file import save_skill
from kvil_ros.tracks import HAND, save_tracks

_IMAGE_PERIOD = 0.1  # seconds, the simulator's default


def _render(task: str, seed: int, folder: Path) -> list[Path]:
    bags = [folder / f"{task}{number}" for number in range(1, DEMONSTRATIONS + 1)]
    earlier = re.compile(rf"({'|'.join(TASKS)})\d")
    for old in folder.glob("*"):  # only what an earlier run wrote
        if earlier.fullmatch(old.name) and (old / f"{old.name}.mcap").exists():
            shutil.rmtree(old)
    for bag, demonstration in zip(bags, demonstrations(task, DEMONSTRATIONS, seed)):
        with new_folder(bag) as scratch:
            write_bag(
                progress(demonstration.frames(), f"Rendering {bag.name}", len(demonstration.time)), scratch / bag.name
            )
            for file in (scratch / bag.name).iterdir():
                file.rename(scratch / file.name)
            (scratch / bag.name).rmdir()
    return bags


def demo(options: Namespace) -> int:
    """Render, track, learn and execute one task, and write its report."""
    task, folder = TASKS[options.task], options.output
    check_writable(folder / "skill.kvil")
    print(f"1. Rendering {DEMONSTRATIONS} demonstrations into ROS 2 bags in {folder / 'demos'}", flush=True)
    bags = _render(options.task, options.seed, folder / "demos")

    recordings, objects = [open_recording(bag) for bag in bags], [task.slave, task.master]
    discovered = model_beside(folder / "skill.kvil") if options.no_scan else None
    print(f"2. {'Discovering and tracking' if discovered else 'Tracking'} the objects in their pixels", flush=True)
    if discovered:
        save_object_model(discover_model(recordings, objects, [], discovered), discovered)
    model = load_object_model(discovered or DEMO_MODEL)
    tracks = [track(recording, model, objects[::-1]) for recording in recordings]
    for bag, demonstration in zip(bags, tracks):
        save_tracks(demonstration, folder / "tracks" / f"{bag.name}.npz")

    print("3. Learning", flush=True)
    skill = learn(tracks)
    save_skill(skill, folder / "skill.kvil")
    print_skill(skill)

    which = "demonstrated" if discovered else "new"
    print(f"4. Starting the ROS nodes and a simulated UR5e, with {which} objects in a new place", flush=True)
    with share_bar("Executing") as advance:
        in_view = [name for name in objects[::-1] if name != HAND]
        run = rehearse(
            folder / "skill.kvil", options.task, options.seed, in_view, folder / "nodes.log", advance, discovered
        )
    lines = [
        *result_lines(run.result),
        *(f"true {name}: {error:.1f} (limit {limit:g})" for name, (error, limit) in run.score.items()),
    ]
    print(*(f"  {line}" for line in lines), sep="\n")

    write_report(skill, f"kvil demo {options.task}", folder / "report.html", Run(lines, run.images, _IMAGE_PERIOD))
    print(f"5. The arm {'did' if run.passed else 'did not do'} the task. Open {folder / 'report.html'}")
    return int(not run.passed)
