"""`kvil demo` with many seeds, each with its own demonstrations, objects and places.

    python benchmarks/demos.py [--first-seed 4000] [--seeds 20] [--tasks pour hang]

A run takes about a minute.
"""

import argparse
import os
import re
import subprocess
import sys
import tempfile

import numpy as np

from kvil_ros.sim.tasks import PAPER_TASKS

DEADLINE = 600  # seconds


def run(task: str, seed: int) -> float | None:
    """The true miss in millimetres, or None after printing what went wrong."""
    with tempfile.TemporaryDirectory() as folder:
        command = ["timeout", str(DEADLINE), sys.executable, "-m", "kvil_ros", "demo", task, "--seed", str(seed)]
        environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
        ended = subprocess.run([*command, "-o", folder], capture_output=True, text=True, env=environment)
    if ended.returncode:
        print(f"{task} {seed}:", *ended.stdout.splitlines()[-6:], ended.stderr, sep="\n", file=sys.stderr)
        return None
    return float(re.findall(r"ok .*\(mm\): ([\d.]+)", ended.stdout)[0])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--first-seed", type=int, default=4000)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--tasks", nargs="+", choices=PAPER_TASKS, default=list(PAPER_TASKS))
    options = parser.parse_args()
    print("| Task | Successes | Their true miss (mm): median | worst |")
    for task in options.tasks:
        results = [run(task, options.first_seed + number) for number in range(options.seeds)]
        misses = [miss for miss in results if miss is not None]
        median, worst = np.percentile(misses or [np.nan], [50, 100])
        print(f"| {task} | {len(misses)} of {options.seeds} | {median:.1f} | {worst:.1f} |", flush=True)


if __name__ == "__main__":
    main()
