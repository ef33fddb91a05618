"""The scripted person's demonstrations for kvil demo, as bags and as tracks."""

import io
import multiprocessing
import os
import re
import shutil
import sys
from collections.abc import Iterable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

from kvil_ros.common.errors import KvilError
from kvil_ros.common.files import new_folder
from kvil_ros.common.progress import progress
from kvil_ros.documents.tracks import HAND, Tracks, load_tracks, save_tracks
from kvil_ros.perception.models.model import WHOLE_DEMO, load_object_model
from kvil_ros.perception.tracking.recording import track
from kvil_ros.recordings.bag_writer import write_bag
from kvil_ros.recordings.frame import Frame
from kvil_ros.recordings.opening import open_recording
from kvil_ros.sim.tasks import TASKS
from kvil_ros.sim.teacher import DEMONSTRATIONS, demonstrations, whole_demonstrations


def _new_bags(task: str, folder: Path, count: int = DEMONSTRATIONS) -> list[Path]:
    earlier = re.compile(rf"({'|'.join(TASKS)})\d")
    for old in folder.glob("*"):  # only what an earlier run wrote
        if earlier.fullmatch(old.name) and (old / f"{old.name}.mcap").exists():
            shutil.rmtree(old)
    return [folder / f"{task}{number}" for number in range(1, count + 1)]


def _write(frames: Iterable[Frame], bag: Path) -> None:
    with new_folder(bag) as scratch:
        write_bag(frames, scratch / bag.name)
        for file in (scratch / bag.name).iterdir():
            file.rename(scratch / file.name)
        (scratch / bag.name).rmdir()


def render(task: str, seed: int, folder: Path) -> list[Path]:
    """Bags of a task that begins with the object in the hand."""
    bags = _new_bags(task, folder)
    for bag, demonstration in zip(bags, demonstrations(task, DEMONSTRATIONS, seed)):
        _write(progress(demonstration.frames(), f"Rendering {bag.name}", len(demonstration.time)), bag)
    return bags


def show_one(task: str, seed: int, number: int, bag: Path, tracks: Path) -> Path:
    """Render one demonstration of a whole task into `bag`, and track that into the file `tracks`."""
    _write(whole_demonstrations(task, DEMONSTRATIONS, seed)[number].frames(), bag)
    recording, model, objects = open_recording(bag), load_object_model(WHOLE_DEMO), TASKS[task].objects
    try:
        save_tracks(track(recording, model, [*objects, HAND]), tracks)
    except KvilError:  # a hand that only carries may stay hidden
        if TASKS[task].slave == HAND:
            raise
        save_tracks(track(recording, model, objects), tracks)
    return tracks


def _share_the_cores() -> None:
    os.environ.update(OMP_NUM_THREADS="1", LP_NUM_THREADS="1")  # of PyTorch and of the renderer, which load later
    sys.stderr = io.StringIO()  # no progress bars over the parent's. Errors reach it as exceptions


def show_whole(task: str, seed: int, folder: Path) -> list[Tracks]:
    """All demonstrations of a whole task, side by side, into `folder`'s demos and tracks."""
    bags, workers = _new_bags(task, folder / "demos"), min(len(os.sched_getaffinity(0)), DEMONSTRATIONS)
    files = [folder / "tracks" / f"{bag.name}.npz" for bag in bags]
    with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), _share_the_cores) as pool:
        shown = pool.map(partial(show_one, task, seed), range(len(bags)), bags, files)
        return [load_tracks(file) for file in progress(shown, "Rendering and tracking", len(bags))]


def _film(task: str, seed: int, number: int, bag: Path) -> Path:
    from kvil_ros.sim.lab.teaching import lab_demonstrations

    _write(lab_demonstrations(task, seed)[number].frames(), bag)
    return bag


def film_in_the_lab(task: str, seed: int, folder: Path, workers: int = 1) -> list[Path]:
    """Bags of a lab's three takes, rendered by so many processes."""
    from kvil_ros.sim.lab.teaching import TAKES  # here, since it needs requirements/lab.txt

    bags, film = _new_bags(task, folder, TAKES), partial(_film, task, seed)
    if workers == 1:
        return list(progress(map(film, range(TAKES), bags), "Rendering", TAKES))
    with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), _share_the_cores) as pool:
        return list(progress(pool.map(film, range(TAKES), bags), "Rendering", TAKES))
