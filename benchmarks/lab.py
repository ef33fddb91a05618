"""The path that a lab takes, in one piece, with only what a user has. docs/benchmarks.md describes the scenes.

    python benchmarks/lab.py [--tasks pour hang] [--trials 20] [--seed 1000] [--demonstrations 3] [--bottle] [-o DIR]

Per task: three bags of one pair of objects, and `kvil learn` with names. Per room: `kvil calibrate`. Per trial: the
real nodes and `kvil execute`, judged by physics. A refusal is a failure. DIR keeps the bags, the skills, and each
trial's video, record and log. What it holds already is used again, but for the trials.
"""

import argparse
import multiprocessing
import os
import re
import shutil
import sys
from collections import Counter
from dataclasses import dataclass
from functools import partial
from pathlib import Path

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", LP_NUM_THREADS="1")

import numpy as np
from scipy.spatial import KDTree

import kvil_ros as kvil
from kvil_ros.cli import lab
from kvil_ros.cli.showing import film_in_the_lab
from kvil_ros.geometry.rigid import transform
from kvil_ros.sim.lab.rooms import ROOMS, trial_layout
from kvil_ros.sim.lab.teaching import TAKES, lab_demonstrations
from kvil_ros.sim.tasks import TASKS

MISPLACED = 0.025  # metres from an object's true surface, beyond which the median of its points is something else
STAGES = {
    "planning": ("refused", "no_way"),
    "grasp": ("missed_grasp", "dropped", "too_heavy", "gripper"),
    "tracking": ("lost_perception", "unverified", "missed"),
}
HITS = ("hardest hit (N)", "hit on the bottle (N)")  # of the score; the rest are the task's own conditions


@dataclass(frozen=True)
class Trial:
    """`stage` is the one that failed, or "" for a success."""

    task: str
    stage: str
    false_success: bool = False
    touched_bottle: bool = False
    planning_time: float | None = None


def is_misplaced(points: np.ndarray, truth: np.ndarray) -> bool:
    return bool(np.median(KDTree(truth).query(points[np.isfinite(points[:, 0])])[0]) > MISPLACED)


def skill_path(options: argparse.Namespace, task: str) -> Path:
    return options.output / task / f"from{options.demonstrations}.kvil"


def teach(options: argparse.Namespace, task: str) -> str:
    """Returns the stage that has failed, or ""."""
    path, folder = skill_path(options, task), options.output / task / "demos"
    try:
        if not path.exists():
            bags = sorted(folder.glob(f"{task}?"))
            bags = bags if len(bags) == TAKES else film_in_the_lab(task, options.seed, folder)
            path.with_suffix(".txt").write_text(lab.learn(task, bags[: options.demonstrations], path))
    except kvil.KvilError as error:
        stage = "discovery" if str(error).startswith(str(folder)) else "learning"  # the first names its recording
        print(f"{task}: {stage}: {error}", file=sys.stderr, flush=True)
        return stage
    skill, stage, problem = kvil.load_skill(path), "", ""
    if skill.doubts:
        stage, problem = "learning", skill.doubts[0]
    for tracked, shown in zip(skill.demonstrations, lab_demonstrations(task, options.seed)):
        for name in TASKS[task].objects:
            movement = tracked.movements[name]
            if is_misplaced(movement.points_at(movement.time[:1])[0], shown.true_tracks().points[name][0]):
                stage, problem = "discovery", f"{tracked.name}: another thing was taken for the {name}"
    print(f"{task}: {f'{stage}: {problem}' if stage else 'learned'}", file=sys.stderr, flush=True)
    return stage


def calibration_path(options: argparse.Namespace, number: int) -> Path:
    return options.output / f"room{number % ROOMS}.calib"


def calibrate(options: argparse.Namespace, room: int) -> None:
    if not (path := calibration_path(options, room)).exists():
        print(f"room {room}: {lab.calibrate(options.seed, room, path)}", file=sys.stderr, flush=True)


def failed_stage(options: argparse.Namespace, task: str, number: int, run: lab.LabRun) -> str:
    layout = trial_layout(task, options.seed, number, options.bottle)
    for name, body in layout.bodies.items():
        if name not in run.first_seen or is_misplaced(run.first_seen[name], transform(layout.poses[name], body.points)):
            return "finding"
    if run.cause == "refused" and "perception" in run.message:
        return "finding"
    return next((stage for stage, causes in STAGES.items() if run.cause in causes), "control")


def attempt(options: argparse.Namespace, untaught: dict[str, str], job: tuple[str, int]) -> Trial:
    task, number = job
    skill = skill_path(options, task)
    if not skill.exists() or kvil.load_skill(skill).doubts:  # the arm would refuse it
        return Trial(task, untaught[task])
    folder = options.output / task / f"{skill.stem}-{'bottle' if options.bottle else 'trial'}{number}"
    shutil.rmtree(folder, ignore_errors=True)
    run = lab.execute(skill, calibration_path(options, number), folder, task, options.seed, number, options.bottle)

    misses = {name: error for name, (error, limit) in run.score.items() if error > limit}
    stage = "" if run.passed else untaught[task] or failed_stage(options, task, number, run)
    false_success = run.cause == "done" and bool(misses.keys() - HITS)
    times = [float(found[1]) for text in run.events if (found := re.search(r"planning took ([\d.]+) s", text))]
    details = [f"{run.cause}: {run.message}", *(f"{name}: {error:.1f}" for name, error in misses.items())]
    verdict = "FALSE SUCCESS" if false_success else stage or "ok"
    print(f"{task} {number} ({lab.arm_of(number)}): {verdict}: {'; '.join(details)}", file=sys.stderr, flush=True)
    return Trial(task, stage, false_success, HITS[1] in misses, next(iter(times), None))


def row(name: str, trials: list[Trial]) -> str:
    stages = Counter(trial.stage for trial in trials if trial.stage)
    failures = ", ".join(f"{stage} {count}" for stage, count in stages.most_common())
    done, false = sum(not trial.stage for trial in trials), sum(trial.false_success for trial in trials)
    return f"| {name} | {done} of {len(trials)} | {false} | {failures} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=list(TASKS))
    parser.add_argument("--trials", type=int, default=20, help="of each task")
    parser.add_argument("--first-trial", type=int, default=0)
    parser.add_argument("--seed", type=int, default=1000)
    parser.add_argument("--demonstrations", type=int, choices=range(1, TAKES + 1), default=TAKES)
    parser.add_argument("--bottle", action="store_true", help="stand one between the two objects")
    parser.add_argument("--jobs", type=int, default=max(len(os.sched_getaffinity(0)) // 2, 1), help="trials at once")
    parser.add_argument("-o", "--output", type=Path, metavar="DIR", help="default: out/lab/SEED")
    options = parser.parse_args()
    options.output = options.output or Path("out/lab", str(options.seed))
    options.output.mkdir(parents=True, exist_ok=True)
    tasks = [task for task in options.tasks if not options.bottle or len(TASKS[task].objects) == 2]
    numbers = range(options.first_trial, options.first_trial + options.trials)

    processes = multiprocessing.get_context("spawn")
    with processes.Pool(len(os.sched_getaffinity(0)), maxtasksperchild=1) as pool:
        teaching = pool.map_async(partial(teach, options), tasks, chunksize=1)
        pool.map(partial(calibrate, options), sorted({number % ROOMS for number in numbers}), chunksize=1)
        untaught = dict(zip(tasks, teaching.get()))
    with processes.Pool(options.jobs, maxtasksperchild=1) as pool:
        jobs = [(task, number) for number in numbers for task in tasks]
        trials = pool.map(partial(attempt, options, untaught), jobs, chunksize=1)

    print("| Task | Successes | False successes | Failures by stage |\n|---|---|---|---|")
    print(
        *(row(task, [trial for trial in trials if trial.task == task]) for task in tasks), row("all", trials), sep="\n"
    )
    if times := [trial.planning_time for trial in trials if trial.planning_time is not None]:
        print(
            "Planning took {:.1f} s (median), and {:.1f} s at the 95th percentile.".format(
                *np.percentile(times, [50, 95])
            )
        )
    if options.bottle:
        print(f"{sum(trial.touched_bottle for trial in trials)} trials touched the bottle.")


if __name__ == "__main__":
    main()
