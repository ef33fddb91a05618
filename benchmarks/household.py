"""Perception on scanned household objects, by the manual's path: scan, train, track.

    python benchmarks/household.py [--keep DIR] [--seed 0]

The objects and the room are those of test/support/household.py. With --keep, the model is used again.
"""

import argparse
import os
import resource
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # as the kvil command does
sys.path.insert(0, str(Path(__file__).parents[1] / "test"))

import numpy as np
from support.household import Judge, Thing, arm_alone, carried, scan, still

import kvil_ros as kvil
from kvil_ros.cli import main as run_kvil
from kvil_ros.control.settings import ControlSettings
from kvil_ros.perception.models.model import ObjectModel
from kvil_ros.perception.tracking.tracker import Tracker
from kvil_ros.sim.layout import stream

LIMITS = {"scanned": 0.01, "unseen": 0.015}  # metres, for a frame to be right
FAR_OFF = 0.02
HEADINGS = 4
SETTLING = 2  # frames at the start of a take that are not judged


@dataclass(frozen=True)
class Category:
    scanned: list[Thing]
    unseen: list[Thing]
    two_sided: bool = False  # its shape is the same from behind


PITCHER = "019_pitcher_base"
KIT = {
    "jug": Category(
        [Thing(PITCHER, (0.7, 0.7, 0.55)), Thing(PITCHER, (0.6, 0.6, 0.65))], [Thing(PITCHER, (0.8, 0.8, 0.7))]
    ),
    "cup": Category([Thing("065-e_cups"), Thing("065-i_cups")], [Thing("065-g_cups")]),
    "bowl": Category([Thing("024_bowl")], [Thing("024_bowl", (0.85, 0.85, 1.1))]),
    "bottle": Category([Thing("006_mustard_bottle")], [Thing("006_mustard_bottle", (1.1, 1.1, 0.95))], two_sided=True),
    "drill": Category([Thing("035_power_drill")], [Thing("035_power_drill", (0.9, 1.0, 0.9))]),
}


def trained(folder: Path) -> ObjectModel:
    if not (folder / "objects.kvil").exists():
        things = [(name, thing) for name, category in KIT.items() for thing in category.scanned]
        scans = [scan(thing, name, folder / f"{name}{number}") for number, (name, thing) in enumerate(things)]
        began = time.perf_counter()
        run_kvil(["train", *map(str, scans), "-o", str(folder / "objects.kvil")])
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        print(f"Training: {time.perf_counter() - began:.0f} s, in {peak:.0f} MB")
    return kvil.load_object_model(folder / "objects.kvil")


def takes(judge: Judge, thing: Thing, seed: int) -> dict[str, np.ndarray]:
    """Per kind of take, (T, 2) errors and confidences."""
    rng = stream("household", thing, seed)
    headings = rng.uniform(0, 2 * np.pi) + np.arange(HEADINGS) * 2 * np.pi / HEADINGS
    frames, poses = carried(thing, rng.uniform(-0.5, 0.5), rng)
    held = slice(len(frames) // 2, None)
    return {
        "standing": np.vstack([judge.follow(thing, *still(thing, turn, rng, 5))[SETTLING:] for turn in headings]),
        "carried": judge.follow(thing, frames, poses)[SETTLING:],
        "first seen in the hand": judge.follow(thing, frames[held], poses[held])[SETTLING:],
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--keep", type=Path)
    parser.add_argument("--seed", type=int, default=0, help="for other rooms and headings")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        model = trained(options.keep or Path(scratch))
    results: dict[tuple[str, str], list[np.ndarray]] = {}
    for name, category in KIT.items():
        judge = Judge(model, name, category.scanned[0], category.two_sided)
        for group, limit in LIMITS.items():
            for thing in getattr(category, group):
                for kind, rows in takes(judge, thing, options.seed).items():
                    results.setdefault((kind, group), []).append(rows)
                    if (rows[:, 0] > limit).any():
                        print(f"  {group} {name}, {kind}:", *(f"{1000 * e:.0f}({c:.1f})" for e, c in rows), flush=True)

    trusted = ControlSettings().min_confidence
    print("| Take | Objects | Frames | Seen | Right | Median (mm) | Trusted, and over 20 mm off |")
    for (kind, group), parts in results.items():
        errors, confidences = np.vstack(parts).T
        seen, right = np.mean(confidences > 0), np.mean(errors <= LIMITS[group])
        print(
            f"| {kind} | {group} | {len(errors)} | {seen:.0%} | {right:.0%} "
            f"| {1000 * np.median(errors):.1f} | {np.sum((errors > FAR_OFF) & (confidences >= trusted))} |"
        )
    false = []
    for take in range(10):
        tracker = Tracker(model, model.names)
        false += {name for frame in arm_alone(stream("absent", take, options.seed)) for name in tracker.update(frame)}
    print(f"In 10 scenes of a forearm among unrelated things, it found: {', '.join(false) or 'nothing'}")


if __name__ == "__main__":
    main()
