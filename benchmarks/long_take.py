"""CPU time and memory of `kvil learn` on one long take of 1280x720 pixels and 30 frames a second.

    python benchmarks/long_take.py DEMO --names MOVED TARGET [--seconds 30 300]

A real recording is played forth and back at its own pace until the take is long enough. Where it has fewer frames a
second, they are repeated. Each length is learned in a process of its own, with one thread.
"""

import argparse
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

import cv2
import numpy as np

import kvil_ros as kvil
from kvil_ros.cli import main as kvil_main
from kvil_ros.perception.features import dino
from kvil_ros.perception.segmentation import sam
from kvil_ros.recordings.calibration_files import calibration_text
from kvil_ros.recordings.folder_writer import millimetres, write_png

RATE, WIDTH = 30, 1280


def write_take(recording, seconds: float, folder: Path) -> None:
    camera = recording[0].camera
    size = WIDTH, round(WIDTH * camera.height / camera.width)
    for part in ("color", "depth"):
        (folder / part).mkdir(parents=True)
    (folder / "camera.yaml").write_text(calibration_text(camera.resized(*size)))
    times = np.array(recording.times) - recording.times[0]
    played = times[-1] - np.abs(np.arange(0, seconds, 1 / RATE) % (2 * times[-1]) - times[-1])
    written = {}
    for number, index in enumerate(np.abs(played[:, None] - times).argmin(1)):
        files = folder / f"color/{number:06d}.jpg", folder / f"depth/{number:06d}.png"
        if index in written:
            for file, original in zip(files, written[index]):
                file.hardlink_to(original)
            continue
        frame, written[index] = recording[index], files
        cv2.imwrite(str(files[0]), cv2.resize(frame.color[..., ::-1], size))
        write_png(files[1], millimetres(cv2.resize(frame.depth, size, interpolation=cv2.INTER_NEAREST_EXACT)))


def measure(folder: Path, names: list[str]) -> None:
    """Print the figures as JSON. Loading SAM and DINOv2, and their forward passes, are counted apart."""
    start = time.process_time()
    import torch

    dino.load()
    sam.load()
    loading = time.process_time() - start
    running, in_networks = [], [0.0]

    def begin(*_) -> None:
        running.append(time.process_time())

    def end(*_) -> None:
        began = running.pop()
        in_networks[0] += 0 if running else time.process_time() - began

    torch.nn.modules.module.register_module_forward_pre_hook(begin)
    torch.nn.modules.module.register_module_forward_hook(end)
    start = time.process_time()
    status = kvil_main(["learn", str(folder), "--names", *names, "-o", str(folder / "skill.kvil")])
    total, peak = time.process_time() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    start, recording = time.process_time(), kvil.open_recording(folder)
    frames = sum(1 for index in range(0, len(recording), 10) if recording[index])
    reading = (time.process_time() - start) * len(recording) / frames
    seconds = {"loading": loading, "networks": in_networks[0], "rest": total - in_networks[0], "reading": reading}
    print(json.dumps({"status": status, "peak": peak} | seconds))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("demo", type=Path)
    parser.add_argument("--names", nargs="+", required=True)
    parser.add_argument("--seconds", type=float, nargs="+", default=[30, 300])
    parser.add_argument("--measure", action="store_true", help="learn from DEMO as it is, in this process")
    options = parser.parse_args()
    if options.measure:
        measure(options.demo, options.names)
        return
    print("| Take (s) | Reading it, the baseline (s) | Loading the networks (s) | Running them (s) |", end=" ")
    print("The rest (s) | Times the baseline | Peak (MB) |")
    for seconds in options.seconds:
        with tempfile.TemporaryDirectory() as folder:
            write_take(kvil.open_recording(options.demo), seconds, Path(folder))
            command = [sys.executable, __file__, folder, "--measure", "--names", *options.names]
            *said, last = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout.splitlines()
        print(*said, sep="\n", file=sys.stderr)
        found = json.loads(last)
        rest = found["rest"]
        figures = seconds, found["reading"], found["loading"], found["networks"], rest
        print("|", " | ".join(f"{figure:.0f}" for figure in figures), end=" ")
        print(f"| {rest / found['reading']:.1f} | {found['peak']:.0f} |", "refused" * bool(found["status"]), flush=True)


if __name__ == "__main__":
    main()
