"""Reading long recordings, and killing `kvil learn --update` at any moment.

python benchmarks/files.py
"""

import subprocess
import sys
import tempfile
import time
from collections import Counter
from dataclasses import replace
from itertools import cycle, islice
from pathlib import Path

import numpy as np

import kvil_ros as kvil
from kvil_ros.recordings.bag_writer import write_bag
from kvil_ros.sim.teacher import demonstrations

READ = """
import re, sys, time, pathlib, kvil_ros
sum(1 for _ in kvil_ros.open_recording(sys.argv[2]))
began = time.perf_counter()
frames = sum(1 for _ in kvil_ros.open_recording(sys.argv[1]))
status = pathlib.Path("/proc/self/status").read_text()
print(frames, time.perf_counter() - began, re.search(r"VmHWM:\\s*(\\d+)", status)[1])
"""
KILLS = 100


def reading(folder: Path) -> None:
    frames, results = list(islice(demonstrations("pour", 1, 0)[0].frames(), 5)), []
    for count in (2, 150, 1500):
        write_bag(
            (replace(frame, time=1 + index / 30) for index, frame in zip(range(count), cycle(frames))),
            folder / str(count),
        )
    for count in (150, 1500):
        output = subprocess.run(
            [sys.executable, "-c", READ, folder / str(count), folder / "2"], capture_output=True, check=True
        ).stdout
        results.append(np.array(output.split(), float))
        read, seconds, peak = results[-1]
        print(f"{read:.0f} frames of 640x480: {seconds:.2f} s, peak {peak / 1024:.0f} MB")
    print("ratios of length, time and memory:", *(results[1] / results[0]).round(2))


def killing(folder: Path) -> None:
    *first, last = (shown.true_tracks() for shown in demonstrations("pour", 4, 0))
    skill = folder / "skill.kvil"
    kvil.save_skill(kvil.learn(first), skill)
    kvil.save_tracks(last, folder / "last.npz")
    old, command = (
        skill.read_bytes(),
        [sys.executable, "-m", "kvil_ros", "learn", "--update", skill, folder / "last.npz"],
    )
    began = time.perf_counter()
    subprocess.run(command, check=True, capture_output=True)
    whole, names, found = time.perf_counter() - began, {old: "old", skill.read_bytes(): "new"}, Counter()
    for number, delay in enumerate(np.linspace(0.3, 1.1, KILLS) * whole):
        skill.write_bytes(old)
        with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
            if number % 2:
                time.sleep(delay)
            else:  # the moment that matters: while the new file is being written
                while process.poll() is None and not any(_has_content(file) for file in folder.glob(".*.part*")):
                    pass
            process.kill()
        found[names.get(skill.read_bytes(), "DAMAGED")] += 1
        for file in folder.glob(".*.part*"):
            found["killed while writing"] += 1
            file.unlink()
    print(f"{KILLS} kills left: {dict(found)}")


def _has_content(file: Path) -> bool:
    try:
        return file.stat().st_size > 0
    except FileNotFoundError:
        return False


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        reading(Path(scratch))
        killing(Path(scratch))
