"""The object model and its file."""

import hashlib
import io
from collections.abc import Collection
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

import numpy as np

from kvil_ros.common.archive import pack_document, parsing, read_document
from kvil_ros.common.errors import KvilError, concerning
from kvil_ros.common.files import PathLike, write_bytes
from kvil_ros.documents.tracks import extended_id
from kvil_ros.perception.models.appearance import Appearance
from kvil_ros.perception.models.free_space import FreeSpace
from kvil_ros.perception.models.instance import Instance
from kvil_ros.perception.models.shape import ANCHORS, TRACKED_POINTS, Shape

if TYPE_CHECKING:
    from kvil_ros.perception.models.inference import Vision

# Version 3 had no appearances or tables, version 2 no scans, id or second network, and version 1 no instances.
FORMAT, VERSION = "kvil object model", 4
DEMO_MODEL = Path(__file__).parents[2] / "data" / "demo_objects.kvil"
TABLEWARE_MODEL = DEMO_MODEL.with_name("demo_tableware.kvil")
WHOLE_DEMO = "demo-whole"  # the name of both together
_MODE_COUNTS = 1e4  # a metre, in a file
_DIGITS = 12  # hexadecimal, of an id


@dataclass(frozen=True, eq=False)
class Network:
    """The `weights` of a network that recognises the categories `names`, in that order."""

    names: list[str]
    architecture: str
    weights: dict[str, np.ndarray]


def fingerprint(shapes: dict[str, Shape]) -> str:
    """An id that differs between any two sets of shapes whose point indices mean different places."""
    digest = hashlib.sha256()
    for name, shape in shapes.items():
        digest.update(name.encode() + shape.points.astype("<f4").tobytes())
    return digest.hexdigest()[:_DIGITS]


@dataclass(frozen=True, eq=False)
class ObjectModel:
    """Some named objects, each known from scans, from demonstrations, or from both.

    Attributes:
        shapes: Per name, the canonical shape, whose first points are the tracked ones.
        id: Says what their indices mean, so that skills and models are not mixed up; see `tracks.same_points`.
        networks: One for each training that added categories.
        scans: Per name, the whole objects that were scanned, in the shape's frame.
        instances: Per name, the particular objects that demonstrations showed.
        appearances: Per name, how they looked in each demonstration, or in a scan from one side.
        tables: The names that stand for the table, in a task that has no other target.
    """

    shapes: dict[str, Shape]
    id: str
    networks: list[Network] = field(default_factory=list)
    scans: dict[str, list[Instance]] = field(default_factory=dict)
    instances: dict[str, list[Instance]] = field(default_factory=dict)
    appearances: dict[str, list[Appearance]] = field(default_factory=dict)
    tables: list[str] = field(default_factory=list)

    @property
    def names(self) -> list[str]:
        """Of all its objects."""
        return list(self.shapes)

    @property
    def scanned(self) -> list[str]:
        """The names that are whole categories."""
        return [name for network in self.networks for name in network.names]

    def anchors(self, name: str) -> np.ndarray:
        """(A, 3) metres: the points of the canonical shape that a matcher chooses among."""
        return self.shapes[name].points[:ANCHORS]

    def vision(self, names: Collection[str] = ()) -> "Vision":
        """The networks that know any of `names`, or else all, as both a `Segmenter` and a `Matcher`."""
        from kvil_ros.perception.models.inference import NetworkVision, Vision  # torch takes seconds to import

        wanted = [network for network in self.networks if not names or set(names) & set(network.names)]
        return Vision([NetworkVision(one.architecture, one.weights, one.names) for one in wanted])


def _halved(array: np.ndarray) -> np.ndarray:
    """Half precision for an array of vectors or weights, which is enough and halves the file."""
    return array.astype(np.float16) if array.ndim > 1 else array


def _quantised(modes: np.ndarray) -> np.ndarray:
    """Whole tenths of a millimetre, mode by mode, which compress to a third of the floats."""
    return np.ascontiguousarray(np.rint(modes * _MODE_COUNTS).astype(np.int16).T)


def _shape_entry(shape: Shape) -> dict[str, Any]:
    points, normals, modes = shape.points.astype(np.float32), _halved(shape.normals), _quantised(shape.modes)
    return {"points": points, "normals": normals, "modes": modes, "round": shape.round, "guessed": shape.guessed}


def _instance_entry(instance: Instance) -> dict[str, Any]:
    """An instance as the file stores it. The key `air` holds its free space."""
    free_space = instance.free_space
    return {
        "points": instance.points.astype(np.float32),
        "normals": _halved(instance.normals),
        "colors": instance.colors,
        "air": {"empty": free_space.empty, "spacing": free_space.spacing, "pose": free_space.pose},
        "tracked": instance.tracked.astype(np.float32),
    }


def _network_entry(network: Network) -> dict[str, Any]:
    weights = {name: _halved(array) for name, array in network.weights.items()}
    return {"names": network.names, "architecture": network.architecture, "weights": weights}


def _to_bytes(model: ObjectModel) -> bytes:
    """The model's file, in the newest version of the format."""
    content = {
        "shapes": {name: _shape_entry(shape) for name, shape in model.shapes.items()},
        "id": model.id,
        "networks": [_network_entry(network) for network in model.networks],
        "scans": {name: [_instance_entry(one) for one in known] for name, known in model.scans.items()},
        "instances": {name: [_instance_entry(one) for one in known] for name, known in model.instances.items()},
        "appearances": {name: [asdict(one) for one in known] for name, known in model.appearances.items()},
        "tables": model.tables,
    }
    return pack_document(FORMAT, VERSION, content, compress=True)


def save_object_model(model: ObjectModel, path: PathLike) -> None:
    """Write an object model, atomically."""
    write_bytes(path, _to_bytes(model))


def as_stored(model: ObjectModel) -> ObjectModel:
    """With its numbers rounded as in its file, so that it tracks now exactly as it will once it is loaded."""
    return read_object_model(io.BytesIO(_to_bytes(model)))


def _vectors(array: np.ndarray) -> np.ndarray:
    return np.array(array, float, order="C").reshape(-1, 3)


def _shape_from(entry: dict[str, Any]) -> Shape:
    points = _vectors(entry["points"])
    modes = np.ascontiguousarray(entry["modes"].T.reshape(len(points), 3, len(entry["modes"])) / _MODE_COUNTS)
    guessed = np.array(entry.get("guessed", ()), float)
    if guessed.shape not in ((0,), (len(points),)):
        raise KvilError("damaged: the arrays of a shape do not fit together")
    return Shape(points, _vectors(entry["normals"]), modes, bool(entry["round"]), guessed)


def _instance_from(entry: dict[str, Any], shape: Shape) -> Instance:
    """Read what `_instance_entry` wrote, for a category of that `shape`. Refuses arrays that do not fit together."""
    points, normals, tracked = (_vectors(entry[key]) for key in ("points", "normals", "tracked"))
    free_space = FreeSpace(
        entry["air"]["empty"].astype(bool), float(entry["air"]["spacing"]), entry["air"]["pose"].reshape(4, 4)
    )
    colors = entry["colors"].astype(np.uint8)
    # The tracker is compiled without bounds checks.
    matching = points.shape == normals.shape == colors.shape and len(tracked) == len(shape.points[:TRACKED_POINTS])
    if not (
        matching
        and free_space.empty.ndim == 3
        and len(points) > 2
        and np.isfinite(np.vstack([points, normals, tracked])).all()
    ):
        raise KvilError("damaged: the arrays of an instance do not fit together")
    return Instance(points, normals, colors, free_space, tracked)


def _networks_from(content: dict[str, Any]) -> list[Network]:
    if "networks" in content:
        return [Network(list(one["names"]), one["architecture"], one["weights"]) for one in content["networks"]]
    # Before version 3 there was one at most, and its categories came first.
    names = list(content["shapes"])[: len(content["weights"].get("anchors", ()))]
    return [Network(names, content["architecture"], content["weights"])] if names else []


def read_object_model(source: Path | IO[bytes]) -> ObjectModel:
    """A model of any version, from a file or a stream."""
    with parsing(f"a {FORMAT} file"):
        content = read_document(source, FORMAT, VERSION)
        shapes = {name: _shape_from(entry) for name, entry in content["shapes"].items()}
        scans, instances = (
            {name: [_instance_from(entry, shapes[name]) for entry in entries] for name, entries in kind.items()}
            for kind in (content.get("scans", {}), content.get("instances", {}))
        )
        model_id = str(content.get("id") or fingerprint(shapes))
        appearances = {
            name: [Appearance(**entry) for entry in entries] for name, entries in content.get("appearances", {}).items()
        }
        tables = [str(name) for name in content.get("tables", [])]
        surfaces = {name for kind in (instances, scans) for name, known in kind.items() if known}
        if not all(one.is_sound and name in surfaces for name, known in appearances.items() for one in known):
            raise KvilError("damaged: the arrays of an appearance do not fit together")
        return ObjectModel(shapes, model_id, _networks_from(content), scans, instances, appearances, tables)


def load_object_model(path: PathLike) -> ObjectModel:
    """Read an object model.

    Unless they are files, "demo" stands for the paper's simulated objects, and "demo-whole" for the tableware too.
    """
    if str(path) == WHOLE_DEMO and not Path(path).is_file():
        old, new = map(load_object_model, (DEMO_MODEL, TABLEWARE_MODEL))
        return ObjectModel(old.shapes | new.shapes, extended_id(old.id, new.id), old.networks + new.networks, new.scans)
    path = DEMO_MODEL if str(path) == "demo" and not Path(path).is_file() else path
    with concerning(path):
        return read_object_model(Path(path))
