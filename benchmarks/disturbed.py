"""Whole tasks from pixels, each with one disturbance at a random moment. Physics judges; the executor sees no truth.

    python benchmarks/disturbed.py tasks [--rounds 2]       every disturbance in every task that it applies to
    python benchmarks/disturbed.py recovery [--trials 40]   a stop, and then what `kvil recover` does

The set-up is that of whole.py. Skills are kept in --skills, and learned if they are missing.
"""

import argparse
import multiprocessing
import os
import sys
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from pathlib import Path

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", LP_NUM_THREADS="1")
sys.path.insert(0, str(Path(__file__).parents[1] / "test"))

from support.gripping import MISCALIBRATION, CameraEyes, WholeRig
from whole import FIRST_LOOK, IMAGE_STEPS, kept_skill

import kvil_ros as kvil
from kvil_ros.common.errors import NotReadyError
from kvil_ros.sim.disturbances import Disturber
from kvil_ros.sim.layout import stream
from kvil_ros.sim.on_table import TableTrial, prepared_trial
from kvil_ros.sim.tasks import TASKS
from kvil_ros.sim.tasks.judge import passed

CARRIED = ("pour", "hang", "insert", "sweep", "place", "stir")
PUT_BACK = ("pour", "sweep", "stir")
LOW = ("pour", "insert", "sweep", "place", "stir")  # whose objects stand apart, to leave room for a bottle
KINDS = {
    "target moved": tuple(TASKS),
    "target taken away": tuple(TASKS),
    "stopped and sent again": tuple(TASKS),
    "something enters": tuple(TASKS),
    "full vessel": ("pour", "place"),
    "small table": tuple(TASKS),
    "slipping grip": (*CARRIED, "fetch"),
    "hand over the target": tuple(TASKS),
    "camera drops out": tuple(TASKS),
}
CONTENTS = {"pour": (0.4, 1.15), "place": (0.2, 0.5)}  # kilograms
SUCCESSES = ("done", "recovered")
LONGEST = 150.0  # simulated seconds


@dataclass(frozen=True)
class Trial:
    kind: str
    cause: str
    could_finish: bool
    finished: bool
    hardest: float


def begun(options: argparse.Namespace, trial: TableTrial, task: str, seed: int) -> tuple[WholeRig, kvil.Skill]:
    skill = kept_skill(options.skills, task, options.first_seed)
    rig = WholeRig(trial, CameraEyes, sensor=seed % 2 == 0, period=IMAGE_STEPS)
    rig.run(FIRST_LOOK)
    return rig, skill


def started(rig: WholeRig, start) -> str:
    """The refusal, or "". Like the node, it waits up to 5 s for inputs."""
    for _ in range(25):
        try:
            start()
            return ""
        except NotReadyError as error:
            refusal = str(error)
            rig.run(0.2)
        except kvil.KvilError as error:
            return str(error)
    return refusal


def script_of(kind: str, task: str, disturber: Disturber):
    return {
        "target moved": disturber.move_target,
        "target taken away": disturber.remove_target,
        "something enters": disturber.obstruct,
        "small table": disturber.take_its_place if task in PUT_BACK else disturber.move_target,
        "slipping grip": disturber.loosen_grip,
        "hand over the target": disturber.cover_target,
        "camera drops out": disturber.cut_camera,
    }.get(kind, lambda: iter(()))()


def report(options: argparse.Namespace, rig: WholeRig, line: str) -> None:
    events = [f"    {event.time:5.1f} {event.kind}: {event.text}" for event in rig.executor.events]
    figures = f"({rig.trial.gauge.hardest:.0f} N on {rig.trial.gauge.victim}, {rig.trial.time:.0f} s)"
    print(f"{line} {figures}", *events * options.verbose, sep="\n", file=sys.stderr, flush=True)


def disturbed(options: argparse.Namespace, job: tuple[str, str, int]) -> Trial:
    kind, task, seed = job
    rng = stream("moment", kind, task, seed)
    # An obstacle needs some path ahead, and a place can be taken only while its object is away.
    moment = rng.uniform(0.05, 0.6 if kind in ("something enters", "small table") else 0.95)
    trial = prepared_trial(
        task,
        seed,
        miscalibration=MISCALIBRATION,
        with_props=True,
        apart=kind in ("something enters", "small table") and task in LOW,
        contents=rng.uniform(*CONTENTS[task]) if kind == "full vessel" else 0.0,
        small_table=kind == "small table",
    )
    with closing(trial):
        rig, skill = begun(options, trial, task, seed)
        disturber, refusal, could_finish = Disturber(trial, seed), started(rig, partial(rig.start, skill)), True
        disturber.path, rig.camera_is_on = rig.path_ahead, lambda: disturber.camera_is_on
        if not refusal and not rig.run_until(lambda: rig.executor.progress >= moment):
            when = f"{rig.executor.phase} at {trial.time:.1f} s"
            trial.script = script_of(kind, task, disturber)
            if kind == "stopped and sent again":
                rig.controller.stop("stopped", "")
                rig.run(1.5)
                refusal = started(rig, partial(rig.start, skill))
            rig.run_until(lambda: trial.script is None, LONGEST)
            could_finish = kind != "target taken away" and trial.judge.can_be_finished()
        else:
            when = "never"
        cause = "refused" if refusal else rig.run_until(limit=LONGEST) or "timeout"
        rig.run(trial.judge.settling_time)
        finished = passed(trial.judge.verdict())
        misses = [f"{name}: {error:.1f}" for name, (error, limit) in trial.judge.verdict().items() if error > limit]
        message = refusal or (rig.controller.outcome.message if rig.controller.outcome else "")
        truth = (
            "finished" if finished else "FALSE SUCCESS" if cause == "done" else "UNFINISHED" if could_finish else "lost"
        )
        report(options, rig, f"{kind}, {task} {seed}, in {when}: {truth}; {cause}: {message} {misses or ''}")
        return Trial(kind, cause, could_finish or finished, finished, trial.gauge.hardest)


def recovered(options: argparse.Namespace, job: tuple[str, int]) -> Trial:
    task, seed = job
    with closing(
        prepared_trial(task, seed, miscalibration=MISCALIBRATION, with_props=True, small_table=seed % 4 > 1)
    ) as trial:
        rig, skill = begun(options, trial, task, seed)
        moment, refusal = stream("stop", task, seed).uniform(0.05, 0.95), started(rig, partial(rig.start, skill))
        if not refusal:
            rig.run_until(lambda: rig.executor.progress >= moment)
        when = rig.executor.phase or f"no goal ({refusal or rig.controller.outcome.message})"
        rig.controller.stop("stopped", "")
        rig.run(1.5)
        refusal = started(rig, rig.recover)
        cause = "refused" if refusal else rig.run_until(limit=LONGEST) or "timeout"
        rig.run(trial.judge.settling_time)
        name = trial.task.slave
        is_safe = trial.judge.stands(name) or trial.judge.is_gripped(name)
        stands = trial.judge.stands(name) and rig.fingers.width > 0.9 * rig.controller.settings.gripper_opening
        truth = "stands" if stands else "STILL HELD" if is_safe else "FALLEN"
        report(options, rig, f"{task} {seed}, in {when}: {truth}; {cause}: {refusal or rig.controller.outcome.message}")
        return Trial(task, cause, is_safe, stands, trial.gauge.hardest)


def row(name: str, trials: list[Trial]) -> str:
    finished, possible = sum(one.finished for one in trials), sum(one.could_finish for one in trials)
    false_successes = sum(one.cause in SUCCESSES and not one.finished for one in trials)
    false_failures = sum(one.cause not in SUCCESSES and one.finished for one in trials)
    hardest = max(one.hardest for one in trials)
    return (
        f"| {name} | {len(trials)} | {finished} of {possible} | {false_successes} | {false_failures} | {hardest:.0f} |"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("part", choices=("tasks", "recovery"))
    parser.add_argument("--first-seed", type=int, default=13000)
    parser.add_argument("--rounds", type=int, default=2)
    parser.add_argument("--trials", type=int, default=40, help="of recovery")
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=list(TASKS))
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=list(KINDS))
    parser.add_argument("--skills", type=Path, default=Path("out/benchmark-skills"), metavar="DIR")
    parser.add_argument("--jobs", type=int, default=len(os.sched_getaffinity(0)))
    parser.add_argument("--verbose", action="store_true", help="print each goal's checks and retries")
    options = parser.parse_args()
    if options.part == "tasks":
        cases = [(kind, task) for _ in range(options.rounds) for kind in KINDS for task in KINDS[kind]]
        jobs = [(kind, task, options.first_seed + 1000 + n) for n, (kind, task) in enumerate(cases)]
        work, jobs = disturbed, [job for job in jobs if job[0] in options.kinds and job[1] in options.tasks]
        print("| Disturbance | Trials | Finished, of those that could be |", end=" ")
    else:
        jobs = [(CARRIED[n // 2 % len(CARRIED)], options.first_seed + 2000 + n) for n in range(options.trials)]
        work, jobs = recovered, [job for job in jobs if job[0] in options.tasks]
        print("| Task | Trials | Standing and let go, of those standing or held |", end=" ")
    with multiprocessing.get_context("spawn").Pool(options.jobs) as pool:
        pool.map(partial(kept_skill, options.skills, seed=options.first_seed), sorted({job[-2] for job in jobs}), 1)
        trials = list(pool.imap(partial(work, options), jobs))
    print("False successes | False failures | Hardest hit (N) |")
    kinds = dict.fromkeys(trial.kind for trial in trials)
    print(
        *(row(kind, [trial for trial in trials if trial.kind == kind]) for kind in kinds), row("all", trials), sep="\n"
    )


if __name__ == "__main__":
    main()
