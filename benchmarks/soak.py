"""Every node's memory while the simulated cell executes and records over and over.

python benchmarks/soak.py [--minutes 10]
"""

import argparse
import os
import tempfile
import time
from collections import Counter
from contextlib import closing, suppress
from pathlib import Path

import numpy as np
import psutil
from sensor_msgs.msg import Image
from visualization_msgs.msg import MarkerArray

import kvil_ros as kvil
from kvil_ros.cli import main as run_kvil
from kvil_ros.recordings.bag_writer import write_bag
from kvil_ros.ros.bringup import graph
from kvil_ros.ros.bringup.runner import Runner, private_network
from kvil_ros.ros.clients.connection import Connection
from kvil_ros.ros.plumbing.qos import polled
from kvil_ros.sim.teacher import demonstrations


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--minutes", type=float, default=10)
    minutes = parser.parse_args().minutes
    os.environ.update(private_network()[0])
    with tempfile.TemporaryDirectory() as folder, open(os.devnull, "w") as log:  # noqa: PTH123
        bags = [Path(folder, str(number)) for number in range(3)]
        for bag, shown in zip(bags, demonstrations("pour", 3, 0)):
            write_bag(shown.frames(), bag)
        run_kvil(
            ["learn", *map(str, bags), "--objects", "demo", "--only", "cup", "kettle", "-o", f"{folder}/pour.kvil"]
        )
        specs = graph.nodes("sim", {"skills": folder, "objects": "cup,kettle"})
        with (
            Runner(specs, log=log) as runner,
            kvil.Client(timeout=60) as client,
            closing(Connection("viewer")) as viewer,
        ):
            polled(viewer.node, MarkerArray, "kvil/markers")  # so that the nodes draw
            polled(viewer.node, Image, "kvil/overlay")
            began, samples, causes = time.monotonic(), [], Counter()
            while time.monotonic() < began + 60 * minutes:
                client.start_demonstration("again")
                causes[client.execute("pour").cause] += 1
                with suppress(kvil.KvilError):  # after the first round nothing moves, which is saved but not learned
                    client.stop_demonstration()
                if "again" in client.skills():
                    client.delete("again")
                memory = [
                    psutil.Process(process.pid).memory_info().rss / 2**20 for process in runner.processes.values()
                ]
                samples.append([(time.monotonic() - began) / 60, *memory])
                time.sleep(1)
    table = np.array(samples)
    print(f"Goals: {dict(causes)}\n| Node | MB after a fifth | after half | at the end |")
    for role, column in zip(runner.processes, table.T[1:]):
        print(f"| {role} |", *(f"{np.interp(share * minutes, table[:, 0], column):.1f} |" for share in (0.2, 0.5, 1)))


if __name__ == "__main__":
    main()
