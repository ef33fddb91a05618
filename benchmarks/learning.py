"""Learning's speed and memory, beside one scikit-learn PCA per frame and point.

python benchmarks/learning.py
"""

import os
import resource
import subprocess
import sys
import tempfile
import time
import timeit
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # as the kvil command does

import numpy as np

import kvil_ros as kvil
from kvil_ros.geometry.rigid import interpolate
from kvil_ros.sim.teacher import demonstrations

FRAMES, TIME_STEPS, POINTS = 90, 30, 300


def pouring(count: int, slave_points: int = POINTS) -> list[kvil.Tracks]:
    rng, made = np.random.default_rng(0), []
    for shown in demonstrations("pour", count, 0):
        times = np.linspace(0, shown.time[-1], FRAMES)
        points = replace(shown, time=times, poses=interpolate(shown.time, shown.poses, times)).true_tracks().points
        along = np.linspace(0, POINTS - 1, slave_points)
        share = (along % 1)[:, None]
        points["kettle"] = (1 - share) * points["kettle"][:, along.astype(int)] + share * points["kettle"][
            :, np.ceil(along).astype(int)
        ]
        made.append(
            kvil.Tracks(
                times, {name: (p + rng.normal(0, 0.0015, p.shape)).astype(np.float32) for name, p in points.items()}
            )
        )
    return made


def whole_pours(seconds: float) -> list[kvil.Tracks]:
    """Four that go there, stay and come back, at 30 frames a second."""
    rng, made, times = np.random.default_rng(0), [], np.arange(0, seconds, 1 / 30)
    for shown in demonstrations("pour", 4, 0):
        there_and_back = np.interp(times / seconds, [0, 0.4, 0.6, 1], [0, shown.time[-1], shown.time[-1], 0])
        points = (
            replace(shown, time=times, poses=interpolate(shown.time, shown.poses, there_and_back)).true_tracks().points
        )
        noisy = {name: (p + rng.normal(0, 0.0015, p.shape)).astype(np.float32) for name, p in points.items()}
        made.append(kvil.Tracks(times, noisy))
    return made


def median_time(function: Callable[[], object], repeats: int = 5) -> float:
    function()
    return float(np.median(timeit.repeat(function, number=1, repeat=repeats)))


def main() -> None:
    seconds = {}
    for count, points in ((4, POINTS), (11, POINTS), (40, POINTS), (4, 10 * POINTS)):
        shown = pouring(count, points)
        seconds[count, points] = median_time(lambda shown=shown: kvil.learn(shown), 5 if count < 40 else 2)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        ratio = seconds[count, points] / seconds[4, POINTS]
        print(
            f"{count} demonstrations, {POINTS} x {points} points: "
            f"{seconds[count, points]:.2f} s ({ratio:.1f}x), peak {peak:.0f} MB"
        )

    for length in (12, 120):
        shown = whole_pours(length)
        assert kvil.learn(shown).steps()[-1].startswith("Put")
        print(
            f"4 whole pours of {length} s, self-check included: {median_time(lambda s=shown: kvil.learn(s), 3):.2f} s"
        )

    with tempfile.TemporaryDirectory() as folder:
        files = [Path(folder, f"{number}.npz") for number in range(4)]
        for file, tracks in zip(files, pouring(4)):
            kvil.save_tracks(tracks, file)
        command = [sys.executable, "-m", "kvil_ros", "learn", *files, "-o", Path(folder, "skill")]
        print(
            "kvil learn on 4 files:",
            f"{median_time(lambda: subprocess.run(command, check=True, capture_output=True)):.2f} s",
        )

    from sklearn.decomposition import PCA

    positions, began = np.random.default_rng(0).normal(size=(10 * POINTS, 4, 3)), time.perf_counter()
    for sample in positions:
        PCA().fit(sample)
    each_step = (time.perf_counter() - began) / len(positions) * POINTS**2
    print(f"One PCA per frame and point (timed on {len(positions)} pairs): {each_step:.0f} s a time step")
    for steps in (2, TIME_STEPS):
        print(f"  all of learning is {steps * each_step / seconds[4, POINTS]:.0f} times faster than {steps} such steps")


if __name__ == "__main__":
    main()
