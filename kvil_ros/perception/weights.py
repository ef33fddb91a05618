"""The weights of the pretrained vision models: where they are kept, their one download, and their checksums."""

import hashlib
import logging
import os
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from kvil_ros.common.errors import KvilError

if TYPE_CHECKING:
    import torch

FOLDER_VARIABLE = "KVIL_WEIGHTS"
_BLOCK = 1 << 20  # bytes that are hashed at once


class MissingWeightsError(KvilError):
    """The weights are not on this computer, and cannot be downloaded."""


@dataclass(frozen=True)
class Weights:
    """One revision of a model on the Hugging Face Hub, with the SHA-256 of each of its files."""

    title: str
    repository: str
    revision: str
    checksums: dict[str, str]


DINO = Weights(
    "DINOv2",
    "facebook/dinov2-small",
    "ed25f3a31f01632728cabb09d1542f84ab7b0056",
    {
        "config.json": "1809f83e3bdb1609a501a610ad4a742f4fd8ae44d72ca4aa0df52d1f2ac8628d",
        "model.safetensors": "ae1e99fcefd534ed978cdeb8326f08030c96e28b7a81ffcbc98a857c84d14be1",
    },
)
SAM = Weights(
    "SAM 2.1",
    "facebook/sam2.1-hiera-tiny",
    "de431c4043854a71d8101e17995dfe596bf101a5",
    {
        "config.json": "860aff9751b139d83a4ad7df1e5535416fded533e0ead02625edbefcb9953cce",
        "model.safetensors": "48c14467e5cf9e51870511feb72c89688e82dd74523142c0538b663e193ac2a7",
    },
)


def default_folder() -> Path:
    """$KVIL_WEIGHTS, or else kvil/weights in the user's cache."""
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    return Path(os.environ.get(FOLDER_VARIABLE) or cache / "kvil" / "weights").expanduser()


def _checksum(path: Path) -> str:
    digest = hashlib.sha256()
    with path.open("rb") as file:
        while block := file.read(_BLOCK):
            digest.update(block)
    return digest.hexdigest()


def _is_intact(weights: Weights, path: Path) -> bool:
    return path.is_file() and _checksum(path) == weights.checksums[path.name]


def _download(weights: Weights, path: Path) -> None:
    """Fetch one file. It appears at `path` only when it is whole."""
    from huggingface_hub import hf_hub_download, utils

    if not sys.stderr.isatty():
        utils.disable_progress_bars()
    logging.getLogger("huggingface_hub").setLevel(logging.ERROR)  # it logs each retry
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent, prefix=".download") as scratch:
            fetched = Path(hf_hub_download(weights.repository, path.name, revision=weights.revision, local_dir=scratch))
            if not _is_intact(weights, fetched):
                raise OSError("the download has the wrong checksum")
            fetched.replace(path)
    except Exception as error:  # the hub's errors share no base class, and differ between its releases
        cause = getattr(error, "strerror", None) or type(error).__name__
        raise MissingWeightsError(
            f"{path}: the weights of {weights.title} are missing, and the download failed ({cause}); run "
            f"`kvil weights DIR` on a computer with a network, copy DIR here, and set {FOLDER_VARIABLE}=DIR"
        ) from error


def fetch(weights: Weights, folder: Path | None = None, repair: bool = False) -> Path:
    """The folder with a model's verified files, which are downloaded if they are missing.

    Args:
        weights: The model.
        folder: Holds a subfolder for each model. By default, `default_folder()`.
        repair: Whether a damaged file is downloaded again. Otherwise it is refused.
    """
    own = (folder or default_folder()) / weights.repository.rpartition("/")[2]
    for path in (own / name for name in weights.checksums):
        if _is_intact(weights, path):
            continue
        if path.exists() and not repair:
            raise KvilError(f"{path}: damaged: its checksum is wrong; `kvil weights {own.parent}` downloads it again")
        _download(weights, path)
    return own


def placement() -> "tuple[torch.device, torch.dtype]":
    """Where the models run, and in which precision: bfloat16 is 2.5 times faster on a CPU that computes in it."""
    import torch

    if torch.cuda.is_available():
        return torch.device("cuda"), torch.float32
    about = Path("/proc/cpuinfo")
    native = about.exists() and "avx512_bf16" in about.read_text()
    return torch.device("cpu"), torch.bfloat16 if native else torch.float32


def normalised(color: "torch.Tensor") -> "torch.Tensor":
    """(B, H, W, 3) uint8 RGB as both models take it: (B, 3, H, W), standardised by ImageNet's statistics."""
    scaled = color.float() / 255
    mean, deviation = scaled.new_tensor([0.485, 0.456, 0.406]), scaled.new_tensor([0.229, 0.224, 0.225])
    return ((scaled - mean) / deviation).permute(0, 3, 1, 2)
