"""The paper's table of 18 rows on the simulated UR5e, and each task from pixels.

    python benchmarks/table.py [--trials 20] [--rows C I]     from true tracks
    python benchmarks/table.py --pixels [--rows C I]          from pixels alone, the six generalisable tasks

Each row learns one skill and tries it with new objects in new places. The arm has joint friction, a payload that
is 25% heavier than its driver believes, and 2 ms of delay.
"""

import argparse
import sys
import tempfile
from collections import Counter
from contextlib import closing
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "test"))

import numpy as np
from support.rig import Rig, camera_eyes

import kvil_ros as kvil
from kvil_ros.control.controller import Mode
from kvil_ros.control.settings import ControlSettings
from kvil_ros.geometry.rigid import invert, pose_from_quaternion, transform
from kvil_ros.sim.in_gripper import HeldTrial
from kvil_ros.sim.layout import stream
from kvil_ros.sim.objects import stick
from kvil_ros.sim.tasks import TASKS
from kvil_ros.sim.tasks.judge import passed
from kvil_ros.sim.teacher import demonstrations

# Row: task, demonstrations, priority, and the paper's accuracy (mm), precision (mm) and success (%).
ROWS = {
    "A": ("press", 1, True, "- | - | 0"),
    "B": ("press", 3, True, "- | - | 0"),
    "C": ("press", 4, True, "0.67 | 0.34 | 90"),
    "D": ("fetch", 1, True, "- | - | 0"),
    "E": ("fetch", 3, True, "- | - | 0"),
    "F": ("fetch", 4, True, "0.82 | 0.65 | 100"),
    "G": ("pour", 1, True, "4.81 | 0.75 | 95"),
    "H": ("pour", 3, True, "3.56 | 1.20 | 87"),
    "I": ("pour", 4, True, "2.01 | 1.04 | 94"),
    "J": ("pour", 11, True, "0.93 | 0.42 | 100"),
    "K": ("pour", 11, False, "9.71 | 0.90 | 100"),
    "L": ("hang", 1, True, "13.53 | 0.67 | 95"),
    "M": ("hang", 3, True, "1.48 | 0.47 | 95"),
    "N": ("insert", 1, True, "17.77 | 1.55 | 62"),
    "O": ("insert", 1, False, "74.55 | 1.03 | 25"),
    "P": ("insert", 3, True, "1.01 | 0.36 | 95"),
    "Q": ("insert", 3, False, "2.46 | 2.32 | 90"),
    "R": ("sweep", 3, True, "8.89 | 2.04 | 95"),
}
FROM_PIXELS = "CFIMPR"


def tracks_from_pixels(task: str, count: int) -> list[kvil.Tracks]:
    from kvil_ros.recordings.bag_writer import write_bag

    model, tracks = kvil.load_object_model("demo"), []
    for demonstration in demonstrations(task, count, 0):
        with tempfile.TemporaryDirectory() as folder:
            write_bag(demonstration.frames(), Path(folder, "bag"))
            tracks.append(
                kvil.track(kvil.open_recording(Path(folder, "bag")), model, [TASKS[task].master, TASKS[task].slave])
            )
    return tracks


def settle(rig: Rig) -> tuple[float, float]:
    """The first keypoint's mean distance from its constraint, and its scatter, over 2 s from the primitives' end."""
    controller = rig.controller
    while controller.mode is Mode.MOVING and controller.progress < 1:
        rig.step()
    record, points = controller.records[-1], []
    for _ in range(100):
        rig.run(0.02)
        frame = pose_from_quaternion(record["frame"][:3], record["frame"][3:])
        points.append(transform(invert(frame) @ rig.trial.arm.tool_to_world, record["offsets"][0]))
    assert controller.plan is not None
    distances = controller.plan.stages[-1].constraints[0].manifold.distances(np.array(points))
    return float(distances.mean()), float(np.sqrt(np.var(points, 0).sum()))


def try_once(
    skill: kvil.Skill, task: str, seed: int, settings: ControlSettings, pixels: bool
) -> tuple[str, list[float]]:
    """What went wrong, if anything, and the accuracy, precision and true miss."""
    rng = stream("long stick", seed)
    slave = stick(rng, 0.22 + 0.46 * (seed % 20) / 19) if task == "insert" and not pixels else None
    with closing(HeldTrial(task, seed, slave)) as trial:
        objects = [name for name in skill.shapes if name != "hand"]
        rig = Rig(trial, settings, camera_eyes(objects), 200) if pixels else Rig(trial, settings)
        rig.run(0.7 if pixels else 0.2)
        while True:
            try:
                rig.start(skill)
                break
            except kvil.KvilError as error:
                if "perception" not in str(error) or trial.time > 3:  # an operator would wait that long for perception
                    return f"refused: {error}", []
                rig.run(0.2)
        figures = settle(rig)
        cause, score = rig.finish(), trial.score()
        missed = ", ".join(name for name, (error, limit) in score.items() if error > limit)
        return "" if cause == "done" and passed(score) else missed or cause, [
            *figures,
            next(iter(score.values()))[0] / 1000,
        ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--trials", type=int, default=20)
    parser.add_argument("--first-seed", type=int, default=0, help="for other trials")
    parser.add_argument("--rows", nargs="+", choices=ROWS)
    parser.add_argument("--pixels", action="store_true")
    options = parser.parse_args()
    seeds = range(options.first_seed, options.first_seed + options.trials)
    print(
        "| Row | Task | Demos | Constraints | Accuracy | Precision | True miss | Success "
        "| Paper: accuracy | precision | success |"
    )
    for row in options.rows or (FROM_PIXELS if options.pixels else ROWS):
        task, count, priority, paper = ROWS[row]
        shown = (
            tracks_from_pixels(task, count)
            if options.pixels
            else [d.true_tracks() for d in demonstrations(task, count, 0)]
        )
        skill = kvil.learn(shown)
        # The paper has no dry run, so from true tracks even a poor skill is tried.
        trusting = {} if options.pixels else {"max_residual": 1.0, "min_clearance": 0.0}
        settings = ControlSettings(priority=priority, **trusting)
        results = [try_once(skill, task, seed, settings, options.pixels) for seed in seeds]
        accuracy, precision, miss = 1000 * np.mean([figures for _, figures in results if figures] or [[np.nan] * 3], 0)
        failures = Counter(fault for fault, _ in results if fault)
        kinds = ", ".join(c["type"] for c in skill.summary()["constraints"] if c["phase"] == 1)
        via = " (via)" * (len(skill.stages[TASKS[task].slave]) > 1)
        print(
            f"| {row} | {task}{'' if priority else ', no priority'} | {count} | {kinds}{via} "
            f"| {accuracy:.2f} | {precision:.2f} "
            f"| {miss:.1f} | {100 - 100 * failures.total() / options.trials:.0f} | {paper} |",
            f"<!-- {dict(failures)} -->" if failures else "",
            flush=True,
        )


if __name__ == "__main__":
    main()
