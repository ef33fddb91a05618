"""Perception's accuracy, speed and memory. household.py has scanned objects.

python benchmarks/perception.py objects [--instances 20]   unseen simulated instances, beside plain matching
python benchmarks/perception.py hand [--video FILE]        rendered RGB-D, and a video of a real hand
python benchmarks/perception.py speed                      two objects at 640x480, and memory over time
python benchmarks/perception.py scan FOLDER NAME           real posed views: train on half, track the rest
"""

import argparse
import itertools
import os
import tempfile
import time
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # as the kvil command does

import cv2
import numpy as np
import psutil

import kvil_ros as kvil
from kvil_ros.cli import main as run_kvil
from kvil_ros.geometry.fit import lengths
from kvil_ros.geometry.rigid import invert, look_at, pose_from, rotation_from, transform
from kvil_ros.perception.models.model import ObjectModel
from kvil_ros.perception.tracking.hands import HandTracker
from kvil_ros.perception.tracking.tracker import Tracker
from kvil_ros.recordings.folder_writer import write_frames
from kvil_ros.recordings.frame import Frame
from kvil_ros.sim.cell import Cell, scatter, standing
from kvil_ros.sim.hand import hand
from kvil_ros.sim.layout import instance, stream
from kvil_ros.sim.parts import Body
from kvil_ros.sim.teacher import demonstrations

# Object: its functional point, and whether it is carried.
OBJECTS = {
    "kettle": ("spout", True),
    "cup": ("mouth", False),
    "stick": ("tip", True),
    "roll": ("hole", False),
    "hat": ("crown", True),
    "rack": ("peg", False),
    "brush": ("edge", True),
    "dustpan": ("edge", False),
    "tissue_box": ("tissue", False),
}
FRAMES = 8


def clip(name: str, body: Body, rng: np.random.Generator, easy: bool = False) -> Iterator[tuple[Frame, np.ndarray]]:
    """Frames with the object's true pose in the camera: any heading, in clutter, and a hand reaching in front of it."""
    spot, carried = np.array([0.55, 0, 0]), OBJECTS[name][1] and not easy
    middle = body.points.mean(0)
    heading, tilt = (
        rng.uniform(0, 2 * np.pi),
        carried * rng.uniform(0, 1.0) * np.array([0.3, 1, 0]) * rng.choice([-1, 1], 3),
    )
    azimuth, elevation = rng.uniform(-0.5, 0.5), rng.uniform(0.35, 0.8)
    towards = np.array([np.cos(azimuth), np.sin(azimuth), np.tan(elevation)]) * np.cos(elevation)
    centre = spot + (0, 0, middle[2] + 0.12 * carried)
    camera = look_at(centre + rng.uniform(0.65, 0.95) * towards, centre + rng.normal(0, 0.03, 3))
    with closing(Cell({"object": body, "hand": hand(rng)}, scatter(rng, 7, spot, [(spot, 0.22)]), rng)) as cell:
        for index, share in enumerate(np.linspace(0, 1, FRAMES)):
            turn = standing(0, 0, heading + 0.3 * share * carried)[:3, :3] @ rotation_from(tilt * (0.7 + 0.3 * share))
            pose = pose_from(turn, centre + (0, 0.05 * share * carried, 0) - turn @ middle)
            cell.place("object", pose)
            # The fingers come from the side and end up over the object's middle.
            wrist = centre + 0.16 * towards + camera[:3, 0] * (0.33 - 0.15 * share + easy)
            cell.place("hand", pose_from(camera[:3, :3] * (1, -1, -1), wrist))
            yield cell.capture(camera, index / 15), invert(camera) @ pose


def functional_weights(model: ObjectModel, name: str) -> np.ndarray:
    """The functional point as a weighted sum of nearby tracked points, from clear views of training instances."""
    offsets = []
    for number in range(8):
        body, tracker = instance(name, stream("scan", name, number)), Tracker(model, [name])
        views = itertools.islice(clip(name, body, stream("calibration", name, number), easy=True), 3)
        found, pose = [(tracker.update(frame), pose) for frame, pose in views][-1]
        offsets += [found[name].points - transform(pose, body.marks[OBJECTS[name][0]])] if found else []
    distances = np.median(lengths(np.array(offsets)), 0)
    rows = np.hstack([offset for offset in offsets if abs(lengths(offset) - distances).mean() < 0.03])
    weights = np.linalg.solve(rows @ rows.T + np.diag((0.002 + 10 * distances**2) ** 2), np.ones(len(rows)))
    return weights / weights.sum()


def plain_match(model: ObjectModel, vision: object, name: str, frame: Frame, index: int) -> np.ndarray:
    """The paper's way: the pixel whose descriptor is nearest to the point's, lifted by its depth."""
    pixels = np.argwhere(vision.masks(frame.color).get(name, frame.depth < 0) & (frame.depth > 0))[:, ::-1]
    if not len(pixels):
        return np.full(3, np.inf)
    u, v = pixels[vision.match(frame.color, name, pixels)[:, index].argmax()]
    return frame.camera.lift(np.array([u, v]), frame.depth[v, u])


def objects(options: argparse.Namespace) -> None:
    model, everything = kvil.load_object_model("demo"), []
    vision = model.vision()
    print("| Object | Seen | Median | 90th percentile | Worst | Plain matching: median | 90th percentile |")

    def row(label: str, results: list[tuple[float, float]]) -> None:
        ours, plain = np.nan_to_num(1000 * np.array(results).T, posinf=1e4)
        seen = ours < 1e4
        figures = [*np.percentile(ours, [50, 90]), ours[seen].max(initial=0), *np.percentile(plain, [50, 90])]
        print(
            f"| {label} | {seen.mean():.0%} |", *(f"{x:.1f} |" if x < 1e3 else "unseen |" for x in figures), flush=True
        )

    for name in options.only or OBJECTS:
        weights, results = functional_weights(model, name), []
        for number in range(options.first, options.first + options.instances):
            rng = stream("test", name, number)
            body, tracker = instance(name, rng), Tracker(model, [name])
            mark = body.marks[OBJECTS[name][0]]
            for frame, pose in clip(name, body, rng):
                found, truth = tracker.update(frame), transform(pose, mark)
                error = lengths(weights @ found[name].points - truth) if found else np.inf
                nearest = int(lengths(model.anchors(name) - weights @ model.anchors(name)[: len(weights)]).argmin())
                # No pixel shows the middle of an opening, so there the baseline need only find its rim.
                rim = lengths(body.points - mark).min() if OBJECTS[name][0] in ("mouth", "hole") else 0
                results.append((error, abs(lengths(plain_match(model, vision, name, frame, nearest) - truth) - rim)))
        row(name, results)
        everything += results
    row("All", everything)


def hands(options: argparse.Namespace) -> None:
    errors = []
    for task, seed in itertools.product(("press", "fetch"), range(3)):
        for number, demonstration in enumerate(demonstrations(task, 4, 100 + seed)):
            layout = replace(demonstration.layout, slave=hand(stream("hand", seed, number), left=number % 2 == 1))
            demonstration, tracker = replace(demonstration, layout=layout), HandTracker()
            for frame, truth in zip(demonstration.frames(), demonstration.true_tracks().points["hand"]):
                found = tracker.update(frame)
                errors.append(np.full(21, np.nan) if found is None else 1000 * lengths(found[0] - truth))
    seen = np.array(errors)[np.isfinite(errors).all(1)]
    print(f"Rendered: seen in {len(seen) / len(errors):.0%} of {len(errors)} frames")
    for label, values in (("all landmarks", seen), ("fingertips", seen[:, 4::4])):
        print(
            f"  {label}: median {np.median(values):.1f} mm, mean {values.mean():.1f}, "
            f"90th percentile {np.percentile(values, 90):.1f}"
        )
    if options.video:
        video, tracker, found = cv2.VideoCapture(str(options.video)), HandTracker(), []
        while (image := video.read()[1]) is not None:
            found.append(bool(tracker.landmarks(image[..., ::-1])))
        print(f"Video: a hand in {sum(found)} of {len(found)} frames")


def speed(_: argparse.Namespace) -> None:
    model, frames = kvil.load_object_model("demo"), list(demonstrations("pour", 4, 100)[0].frames())
    vision = model.vision()
    vision.masks(frames[-1].color)  # the first pass is slower
    began = time.perf_counter()
    for frame in frames:
        vision.masks(frame.color)
    baseline = (time.perf_counter() - began) / len(frames)
    print(f"Baseline, the network alone on each whole image: {1000 * baseline:.0f} ms a frame")
    for names, laps in ((["cup", "kettle"], 5), ([], 2)):
        tracker, durations, memory = Tracker(model, names, live=True), [], []
        began = time.perf_counter()
        tracker.update(replace(frames[0], time=0))
        first = time.perf_counter() - began
        for index, frame in enumerate((frames + frames[::-1]) * laps):
            began = time.perf_counter()
            found = tracker.update(replace(frame, time=index / 30))
            durations.append(time.perf_counter() - began)
            memory.append(psutil.Process().memory_info().rss / 2**20)
            assert {"cup", "kettle"} <= set(found)
        print(
            f"Looking for {' and '.join(names) or 'all nine objects and a hand'}: "
            f"{first:.1f} s for the first frame, then {1 / np.mean(durations):.0f} frames a second, "
            f"{np.mean(durations) / baseline:.2f} times the baseline; {memory[len(frames) * 2 - 1]:.0f} MB after "
            f"{len(frames) * 2} frames and {memory[-1]:.0f} MB after {len(memory)}"
        )


def scan(options: argparse.Namespace) -> None:
    frames = list(kvil.open_recording(options.folder))
    with tempfile.TemporaryDirectory() as scratch:
        model = options.model or Path(scratch, "model.kvil")
        if not model.exists():
            write_frames(frames[::2], Path(scratch))
            run_kvil(["train", scratch, "-o", str(model)])
        tracker, places = Tracker(kvil.load_object_model(model), [options.name]), []
    for frame in frames[1::2]:
        found = tracker.update(replace(frame, camera_to_world=None, masks={}))
        places += [transform(frame.camera_to_world, found[options.name].points)] if found else []
    scatter_mm = 1000 * lengths(np.array(places) - np.median(places, 0))
    print(
        f"{options.name}: seen in {len(places)} of {len(frames[1::2])} views; "
        f"median {np.median(scatter_mm):.1f} mm from its place"
    )
    print("  per view:", np.median(scatter_mm, 1).round(1).tolist())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    commands = parser.add_subparsers(required=True)
    parsers = {name: commands.add_parser(name) for name in ("objects", "hand", "speed", "scan")}
    for sub, function in zip(parsers.values(), (objects, hands, speed, scan)):
        sub.set_defaults(run=function)
    parsers["objects"].add_argument("--instances", type=int, default=20)
    parsers["objects"].add_argument("--first", type=int, default=0, help="the number of the first instance")
    parsers["objects"].add_argument("--only", nargs="+", choices=OBJECTS)
    parsers["hand"].add_argument("--video", type=Path)
    parsers["scan"].add_argument("folder", type=Path)
    parsers["scan"].add_argument("name")
    parsers["scan"].add_argument("--model", type=Path, help="keep the model here, and reuse it")
    options = parser.parse_args()
    options.run(options)


if __name__ == "__main__":
    main()
