"""examples/clear_table.py through the real nodes, from pixels, on simulated tables with three objects to put away.

Its two skills are learned once, with the shipped model. Each scene has new instances, and physics judges it. A scene
takes about three minutes. The folder keeps the skills, the nodes' log and the record of each goal.
"""

import argparse
import os
import sys
import time
from pathlib import Path

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
sys.path.insert(0, str(Path(__file__).parents[1] / "test"))

from support.tidying import clear_table, teach_chores

from kvil_ros.ros.bringup.runner import private_network
from kvil_ros.sim.tasks.judge import passed


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first-seed", type=int, default=100)
    parser.add_argument("--scenes", type=int, default=10)
    parser.add_argument("-o", "--output", type=Path, default=Path("out/clear_table"))
    options = parser.parse_args()
    options.output.mkdir(parents=True, exist_ok=True)
    teach_chores(options.output)
    cleared = false_successes = 0
    for seed in range(options.first_seed, options.first_seed + options.scenes):
        os.environ.update(private_network()[0])
        began = time.monotonic()
        status, output, score = clear_table(options.output, seed)
        cleared += status == 0 and passed(score)
        false_successes += status == 0 and not passed(score)
        misses = [f"{name}: {error:.1f}" for name, (error, limit) in score.items() if error > limit]
        figures = f"exit status {status}, {score['hardest hit (N)'][0]:.0f} N, {time.monotonic() - began:.0f} s"
        print(f"{output}Scene {seed}: {', '.join(misses) or 'cleared'} ({figures})\n", flush=True)
    print(f"{cleared} of {options.scenes} tables were cleared, and {false_successes} were falsely said to be.")


if __name__ == "__main__":
    main()
