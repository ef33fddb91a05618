"""From demonstration recordings to a skill with no scans; and finding and following the objects in the first of them.

python benchmarks/discovery.py DEMO...
"""

import argparse
import os
import resource
import tempfile
import time
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # as the kvil command does

import numpy as np

import kvil_ros as kvil
from kvil_ros.perception.discovery.discover import DEFAULT_NAMES, discover
from kvil_ros.perception.tracking.recording import track_demonstration
from kvil_ros.perception.tracking.tracker import Tracker


def timed(work):
    start = time.perf_counter()
    return work(), time.perf_counter() - start


def live(model, recording):
    """As the node would: at the recording's own pace, with searches and keyframes in another thread."""
    tracker, frames = Tracker(model, DEFAULT_NAMES, live=True), list(recording)
    start = time.perf_counter()
    while len(tracker.update(frames[0])) < len(DEFAULT_NAMES) and time.perf_counter() - start < 60:
        time.sleep(0.01)
    finding, start, rows = time.perf_counter() - start, time.perf_counter(), []
    for frame in frames[1:]:
        time.sleep(max(frame.time - frames[0].time - (time.perf_counter() - start), 0))
        found, seconds = timed(lambda frame=frame: tracker.update(frame))
        rows.append((seconds, len(found) == len(DEFAULT_NAMES)))
    return finding, *np.transpose(rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("demos", type=Path, nargs="+")
    recordings = [kvil.open_recording(path) for path in parser.parse_args().demos]
    frames, reading = timed(lambda: sum(1 for recording in recordings for _ in recording))
    with tempfile.TemporaryDirectory() as folder:
        model, discovering = timed(lambda: discover(recordings, DEFAULT_NAMES, Path(folder, "preview.png")))
    tracks, tracking = timed(lambda: [track_demonstration(recording, model, DEFAULT_NAMES) for recording in recordings])
    skill, learning = timed(lambda: kvil.learn(tracks))
    print(*skill.describe(), *skill.doubts, sep="\n")

    total = discovering + tracking + learning
    print(f"Reading the {frames} frames, the baseline: {reading:.1f} s")
    print(f"To a skill: {total:.0f} s, {total / reading:.0f} times that; {discovering:.0f} s of it are discovery")
    finding, seconds, both = live(model, recordings[0])
    print(f"Finding both objects: {finding:.1f} s")
    print(f"Following them: {1 / seconds.mean():.0f} frames a second, the slowest in {1e3 * seconds.max():.0f} ms")
    print(f"Both are seen in {both.mean():.0%} of those frames")
    print(f"Peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:.0f} MB")


if __name__ == "__main__":
    main()
