"""The record of one execution, its file, and the bounded folder of those files (docs/formats.md)."""

import re
from dataclasses import asdict, dataclass, field
from datetime import datetime
from pathlib import Path

import numpy as np

from kvil_ros.common.archive import pack_document, parsing, read_document
from kvil_ros.common.errors import KvilError, concerning
from kvil_ros.common.files import PathLike, is_name, write_bytes

FORMAT, VERSION, SUFFIX = "kvil execution", 2, ".run"
_OWN_FILE = re.compile(r"\d{4}-\d\d-\d\dT\d\d-\d\d-\d\d\.\d{3}_[\w-]+\.run")


_REFUSALS_SHARE = 0.1  # of the folder's bytes


@dataclass(frozen=True, eq=False)
class RecordedEvent:
    """A check, fault, retry or verdict, as its `kind` says. `image` is as in `Execution`, or empty."""

    time: float
    kind: str
    text: str
    image: np.ndarray


@dataclass(frozen=True, eq=False)
class Execution:
    """One goal, or one fault of a held arm, with a few seconds before and after. Times are seconds from its start.

    Attributes:
        date: When the record began, in ISO 8601 with the time zone.
        simulated: Whether the nodes ran on simulated time.
        cause, message, final_errors: As in the action's result.
        ended: When it ended.
        time: (T,), of the samples below.
        modes: T of idle, moving, holding and limp.
        errors: (T, 3) metres from each constraint that was being approached; NaN where there was none.
        lead: (T,) metres from the tool to the virtual pose.
        wrench: (T, 6), the strongest command since the sample before, in N and N m.
        confidence: Per object (T,); 0 while it was not seen.
        image_times, images: Of perception's overlay; each image is the uint8 of a JPEG file.
        events: In their order. A record of format 1 has none.
    """

    skill: str
    date: str
    simulated: bool
    cause: str
    message: str
    final_errors: dict[str, float]
    ended: float
    time: np.ndarray
    modes: list[str]
    errors: np.ndarray
    lead: np.ndarray
    wrench: np.ndarray
    confidence: dict[str, np.ndarray]
    image_times: list[float]
    images: list[np.ndarray]
    events: list[RecordedEvent] = field(default_factory=list)


def _own_files(folder: Path) -> list[Path]:
    """The oldest first. Not by name: the clock may have been set, or the time zone changed."""
    files = (file for file in folder.iterdir() if _OWN_FILE.fullmatch(file.name) and file.is_file())
    return sorted(files, key=lambda file: (file.stat().st_mtime_ns, file.name))


def keep(execution: Execution, folder: Path, max_bytes: int) -> Path:
    """Write its file, and delete the oldest others until all fit into `max_bytes`. Files with other names stay.

    Refusals go first, have a tenth of the room at most, and never take the place of a run.
    """
    moment = datetime.fromisoformat(execution.date).strftime("%Y-%m-%dT%H-%M-%S.%f")[:-3]
    path = folder / f"{'_'.join([moment, *filter(is_name, (execution.skill, execution.cause))])}{SUFFIX}"
    write_bytes(path, pack_document(FORMAT, VERSION, asdict(execution), compress=True))
    with concerning(folder):
        others = [file for file in _own_files(folder) if file != path]
        refusals, runs = ([file for file in others if _is_refusal(file) == kind] for kind in (True, False))
        room = max_bytes - path.stat().st_size
        if _is_refusal(path):
            _trim(refusals, min(_REFUSALS_SHARE * max_bytes - path.stat().st_size, room - _size(runs)))
        else:
            _trim(refusals + runs, room)
    return path


def _is_refusal(file: Path) -> bool:
    return file.name.endswith(f"_refused{SUFFIX}")


def _size(files: list[Path]) -> int:
    return sum(file.stat().st_size for file in files)


def _trim(files: list[Path], max_bytes: float) -> None:
    """Delete the first ones until the rest fit."""
    total = _size(files)
    for file in files:
        if total > max_bytes:
            total -= file.stat().st_size
            file.unlink()


def load_execution(path: PathLike) -> Execution:
    """Read a record, or the newest in a folder."""
    path = Path(path).expanduser()
    with concerning(path):
        if path.is_dir():
            if not (files := _own_files(path)):
                raise KvilError("holds no record of an execution")
            return load_execution(files[-1])
        with parsing(f"a {FORMAT} file"):
            content = read_document(path, FORMAT, VERSION)
            content["events"] = [RecordedEvent(**one) for one in content.get("events", [])]
            execution = Execution(**content)
            count = len(execution.time)
            series = (execution.errors, execution.wrench, execution.lead, *execution.confidence.values())
            shapes = [(count, 3), (count, 6), *[(count,)] * (1 + len(execution.confidence))]
            if [one.shape for one in series] != shapes or len(execution.modes) != count:
                raise KvilError("damaged: its parts do not fit together")
            return execution
