"""First starts in a row: the simulated cell's nodes with nothing compiled, the cores busy, and a goal sent at once.

The goal goes out as soon as the processes exist, as from a script that launches and executes. It is never sent again.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import kvil_ros as kvil
from kvil_ros.recordings.bag_writer import write_bag
from kvil_ros.ros.bringup import graph
from kvil_ros.ros.bringup.runner import Runner, private_network
from kvil_ros.sim.teacher import demonstrations

UNDER_WAY = 0.03  # of the motion
BUSY = "import os\nparent = os.getppid()\nwhile os.getppid() == parent: pass"  # ends with this process


def teach(skills: Path) -> None:
    """From pixels, so that the skill's point indices are those of the shipped model."""
    model, tracks = kvil.load_object_model("demo"), []
    for number, shown in enumerate(demonstrations("pour", 4, 0)):
        write_bag(shown.frames(), skills / f"bag{number}")
        tracks.append(kvil.track(kvil.open_recording(skills / f"bag{number}"), model, ["cup", "kettle"]))
    kvil.save_skill(kvil.learn(tracks), skills / "pour.kvil")


class UnderWayError(Exception):
    """Cancels the goal, since the rest of the motion is no part of a start."""


def cancel_once_under_way(share: float) -> None:
    if share > UNDER_WAY:
        raise UnderWayError


def first_start(skills: Path, seed: int) -> str:
    """Why the arm did not get under way, or ""."""
    network, namespace = private_network()
    os.environ.update(network)
    arguments = {"seed": str(seed), "objects": "cup,kettle", "namespace": namespace, "skills": str(skills)}
    with (
        tempfile.TemporaryDirectory() as cache,
        (skills / "nodes.log").open("w") as log,
        Runner(graph.nodes("sim", arguments), {"NUMBA_CACHE_DIR": cache}, log),
        kvil.Client(namespace) as client,
    ):
        try:
            result = client.execute("pour", on_progress=cancel_once_under_way)
        except UnderWayError:
            return ""
        except kvil.KvilError as error:
            return str(error)
    return f"{result.cause}: {result.message}"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--starts", type=int, default=20)
    parser.add_argument("--busy", type=int, default=len(os.sched_getaffinity(0)), help="cores; default: all")
    options = parser.parse_args()
    starts, done = options.starts, 0
    with tempfile.TemporaryDirectory() as folder:
        teach(Path(folder))
        busy = [subprocess.Popen([sys.executable, "-c", BUSY]) for _ in range(options.busy)]
        try:
            for seed in range(starts):
                began = time.monotonic()
                problem = first_start(Path(folder), seed)
                done += not problem
                print(f"{seed + 1}: {problem or 'under way'}, in {time.monotonic() - began:.0f} s", flush=True)
        finally:
            for process in busy:
                process.kill()
    print(f"{done} of {starts} first goals got under way.")
    return int(done < starts)


if __name__ == "__main__":
    sys.exit(main())
