"""How learning's time grows with the number of objects, beside the time that smoothing their tracks takes.

    python benchmarks/sequences.py [--objects 3 5 7]

Four demonstrations of 20 s, at 30 frames a second, stack blocks of about 300 points each on a first one.
"""

import argparse
import os
import sys
import timeit
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # as the kvil command does
sys.path.insert(0, str(Path(__file__).parents[1] / "test"))

import numpy as np
from support.furniture import RATE, Show, at, cuboid

import kvil_ros as kvil
from kvil_ros.learning.preprocessing.smoothing import smooth

SECONDS, SIDE = 20, 0.05


def stacking(count: int, rng: np.random.Generator) -> kvil.Tracks:
    names = [f"block{number}" for number in range(count)]
    shapes = {
        name: cuboid((-SIDE, -SIDE, 0), (SIDE, SIDE, SIDE), 8) * (1 - n / 20, 1, 1) for n, name in enumerate(names)
    }
    starts = {
        name: at(0.35, 0.15 * (number - count / 2), 0, rng.uniform(-0.5, 0.5)) for number, name in enumerate(names)
    }
    show = Show(rng, shapes, **starts | {names[0]: at()})
    for number, name in enumerate(names[1:], 1):
        show.put(name, at(z=number * SIDE))
    frames = np.linspace(0, len(show.poses[names[0]]) - 1, SECONDS * RATE).round().astype(int)
    show.poses = {name: poses[frames] for name, poses in show.poses.items()}
    return show.tracks()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--objects", type=int, nargs="+", default=[3, 5, 7])
    print("| Objects | Pairs | Learning (s) | Smoothing alone, the baseline (s) | Times the baseline |")
    for count in parser.parse_args().objects:
        rng = np.random.default_rng(0)
        shown = [stacking(count, rng) for _ in range(4)]
        skill = kvil.learn(shown)
        assert len(skill.sequence) == count - 1 and not skill.doubts, skill.steps()
        learning = min(timeit.repeat(lambda shown=shown: kvil.learn(shown), number=1, repeat=2))
        baseline = timeit.timeit(lambda shown=shown: [smooth(one, "") for one in shown], number=1)
        print(f"| {count} | {count * (count - 1) // 2} | {learning:.1f} | {baseline:.1f} | {learning / baseline:.1f} |")


if __name__ == "__main__":
    main()
