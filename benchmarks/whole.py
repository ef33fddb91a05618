"""Whole tasks from pixels, judged by physics, with a hand-eye calibration that is off by 5 mm and 1 degree.

    python benchmarks/whole.py [--first-seed 13000] [--skills 2] [--trials 10] [--bottles 2] [--tasks pour hang]
    python benchmarks/whole.py --arm ur_position --skills 1 --bottles 0

Each skill is learned from four rendered demonstrations of its own, and tried with new objects, places and clutter.
With the default arm, every other trial has no force sensor. All of it takes about an hour on two cores.
"""

import argparse
import multiprocessing
import os
import sys
import time
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from pathlib import Path

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", LP_NUM_THREADS="1")
sys.path.insert(0, str(Path(__file__).parents[1] / "test"))

import numpy as np
from support.gripped_tasks import teach
from support.gripping import MISCALIBRATION, CameraEyes, WholeRig

import kvil_ros as kvil
from kvil_ros.planning.collision.cell import compile_cell
from kvil_ros.sim.on_table import prepared_trial
from kvil_ros.sim.tasks import TASKS

IMAGE_STEPS = 200
FIRST_LOOK = 1.9  # seconds
LOW_WAYS = ("pour", "insert", "sweep", "place", "stir")  # whose slave is carried lower than a bottle is tall


@dataclass(frozen=True)
class Trial:
    task: str
    bottle: bool
    refused: bool
    failure: str
    hardest: float
    on_bottle: float
    dry_run: float


def kept_skill(folder: Path, task: str, seed: int) -> kvil.Skill:
    path = folder / f"{task}-{seed}.kvil"
    if not path.exists():
        kvil.save_skill(teach(task, seed), path)
    return kvil.load_skill(path)


def attempt(skill: kvil.Skill, task: str, seed: int, bottle: bool, meshes: bool, arm: str = "generic") -> Trial:
    robot = "fr3" if arm == "fr3" else "ur5e"
    with closing(prepared_trial(task, seed, meshes, bottle, MISCALIBRATION, robot=robot)) as trial:
        sensor = seed % 2 == 0 and arm != "fr3"
        rig = WholeRig(trial, CameraEyes, sensor, IMAGE_STEPS, positions=arm == "ur_position")
        rig.run(FIRST_LOOK)
        began, refused = time.perf_counter(), False
        try:
            rig.start(skill)
        except kvil.KvilError as error:
            refused, failure = True, f"refused: {error}"
        dry_run = time.perf_counter() - began
        if not refused:
            cause = rig.run_until()
            rig.run(trial.judge.settling_time)
            misses = [f"{name}: {error:.1f}" for name, (error, limit) in trial.score().items() if error > limit]
            failure = ", ".join(
                misses if cause == "done" else [f"in {rig.phases[-1]}: {rig.controller.outcome}", *misses]
            )
        on_bottle = trial.gauge.hardest_on("bottle") if bottle else 0.0
        figures = f"{trial.gauge.hardest:.0f} N on {trial.gauge.victim}, dry run {dry_run:.1f} s"
        figures += "".join(f"; {event.text}" for event in rig.executor.events if event.kind == "fault")
        print(f"{task} {seed}{' bottle' * bottle}: {failure or 'done'} ({figures})", file=sys.stderr, flush=True)
        return Trial(task, bottle, refused, failure, trial.gauge.hardest, on_bottle, dry_run)


def series(options: argparse.Namespace, job: tuple[str, int]) -> list[Trial]:
    """One skill, and its trials."""
    task, seed = job
    compile_cell()  # as the node does before its first goal
    bottles = [False] * options.trials + [True] * options.bottles * (task in LOW_WAYS)
    try:
        skill = kept_skill(options.keep, task, seed) if options.keep else teach(task, seed)
    except kvil.KvilError as error:
        print(f"{task} {seed}: nothing learned: {error}", file=sys.stderr, flush=True)
        return [Trial(task, bottle, True, str(error), 0.0, 0.0, 0.0) for bottle in bottles]
    return [
        attempt(skill, task, seed + number, bottle, options.meshes, options.arm)
        for number, bottle in enumerate(bottles)
    ]


def row(name: str, trials: list[Trial]) -> str:
    median, longest = np.percentile([trial.dry_run for trial in trials], [50, 100])
    done, hardest = sum(not trial.failure for trial in trials), max(trial.hardest for trial in trials)
    return f"| {name} | {done} of {len(trials)} | {hardest:.0f} | {median:.1f} | {longest:.1f} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--first-seed", type=int, default=13000)
    parser.add_argument("--skills", type=int, default=2, help="a task")
    parser.add_argument("--trials", type=int, default=10, help="a skill")
    parser.add_argument("--bottles", type=int, default=2, help="more trials a skill, with a bottle in the way")
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=list(TASKS))
    parser.add_argument("--arm", choices=("generic", "ur_position", "fr3"), default="generic", help="the preset")
    parser.add_argument("--meshes", action="store_true", help="draw the arm as it looks, unlike its collision shapes")
    parser.add_argument(
        "--keep", type=Path, metavar="DIR", help="for the skills, which are taken from there if they exist"
    )
    options = parser.parse_args()
    jobs = [(task, options.first_seed + 100 * number) for number in range(options.skills) for task in options.tasks]
    with multiprocessing.get_context("spawn").Pool(len(os.sched_getaffinity(0))) as pool:
        trials = [trial for some in pool.imap_unordered(partial(series, options), jobs) for trial in some]

    plain, blocked = ([trial for trial in trials if trial.bottle == kind] for kind in (False, True))
    print("| Task | Successes | Hardest hit (N) | Dry run (s): median | longest |")
    print(*(row(task, [trial for trial in plain if trial.task == task]) for task in options.tasks if plain), sep="\n")
    print(*(row(name, some) for name, some in (("all", plain), ("with a bottle", blocked)) if some), sep="\n")
    refused, touched = sum(trial.refused for trial in blocked), sum(trial.on_bottle > 0 for trial in blocked)
    print(f"Of {len(blocked)} trials with a bottle, {refused} were refused, and {touched} touched it.")


if __name__ == "__main__":
    main()
