"""Self-supervised training of masks and dense descriptors."""

import copy
import ctypes
import logging
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from kvil_ros.common.archive import pack_document, read_document
from kvil_ros.common.errors import KvilError
from kvil_ros.common.files import write_bytes
from kvil_ros.common.progress import progress
from kvil_ros.geometry.fit import lengths
from kvil_ros.perception.models.model import Network, ObjectModel, fingerprint
from kvil_ros.perception.models.network import DenseNetwork, as_images, best_device, build_network, sample_at
from kvil_ros.perception.models.shape import ANCHORS, Shape
from kvil_ros.perception.scanning.views import TrainingSet
from kvil_ros.perception.training.augment import SIDE, sample

logger = logging.getLogger(__name__)

STEPS = 700
BATCH = 16
PIXELS = 128  # per image, whose descriptors are trained
LEARNING_RATE = 2.5e-3
CHECKPOINT_SECONDS = 20
_CHECKPOINT = "kvil training checkpoint"
_WAVES = 7  # radians across the shape, of the descriptors' first pattern
_ANY_PHASE = 6.3  # radians
_SPREAD = 6  # of the first three dimensions, which start as the place itself
_MASK_WEIGHT = 5  # of its loss, against the descriptors'
_PAPER_SLOWER = 10  # times, since its networks are far deeper
_WARM_UP = 30  # steps
_DECAY = 1.5  # the rate falls to zero over the last 1 / this of the steps
_ONE_PIXEL_IN = 17  # that is matched
_NEVER = 1e6


@dataclass(frozen=True)
class Accuracy:
    """On views that were not trained on: the masks' overlap, and the median miss of single matches in metres."""

    views: int
    overlap: float
    miss: float


@contextmanager
def _two_workers() -> Iterator[ThreadPoolExecutor]:
    """Threads that take half a batch and half the cores each.

    They meet once a step. Torch's own threads meet at every layer, and crawl when another program takes a core.
    """
    cores = torch.get_num_threads()
    torch.set_num_threads(max(cores // 2, 1))
    try:
        with ThreadPoolExecutor(2, initializer=torch.set_num_threads, initargs=(max(cores // 2, 1),)) as workers:
            yield workers
    finally:
        torch.set_num_threads(cores)


def _keep_freed_memory() -> None:
    """Without this, glibc hands every large tensor back to the kernel, and page faults double the time."""
    with suppress(OSError, AttributeError):
        mallopt = ctypes.CDLL("libc.so.6").mallopt
        mallopt(-3, 2**25)  # M_MMAP_THRESHOLD
        mallopt(-1, 2**30)  # M_TRIM_THRESHOLD


def _soft_targets(shape: Shape) -> Tensor:
    """(P, ANCHORS): the anchors near each dense point."""
    anchors = shape.points[:ANCHORS]
    gap = lengths(anchors[:-1] - anchors[-1]).min()
    return torch.as_tensor(-((lengths(shape.points[:, None] - anchors) / gap) ** 2), dtype=torch.float32).softmax(1)


def _start(network: DenseNetwork, shapes: list[Shape]) -> None:
    """Nearby anchors start with similar descriptors."""
    network.load_pretrained()
    dimensions = network.anchors.shape[2]
    for anchors, shape in zip(network.anchors.data, shapes):
        place = torch.as_tensor(shape.points[:ANCHORS] / shape.size, dtype=torch.float32)
        waves = 0.5 * torch.sin(_WAVES * place @ torch.randn(3, dimensions) + _ANY_PHASE * torch.rand(dimensions))
        anchors.copy_(torch.cat([_SPREAD * place, waves[:, 3:]], 1))


def _loss(
    network: DenseNetwork, data: TrainingSet, targets: list[Tensor], rng: np.random.Generator, batch: int
) -> Tensor:
    """The loss of `batch` augmented views: that of the masks, and a contrastive one of the descriptors.

    Pixels that show the same surface point, in any view, are drawn to its anchor's descriptor and away from the others.
    `targets` has, for each category, the (P, ANCHORS) probabilities of the anchors near each point.
    """
    device = network.anchors.device
    views = [sample(data, rng) for _ in range(batch)]
    categories, points = (np.stack([getattr(view, name) for view in views]) for name in ("category", "point"))
    images = as_images(np.stack([view.color for view in views]), device)
    logits, maps = network.describe(images)
    loss = _MASK_WEIGHT * network.mask_loss(images, logits, torch.as_tensor(categories, device=device).long())

    # Small objects get more than their share of pixels.
    categories, points = categories.reshape(batch, -1), points.reshape(batch, -1)
    areas = np.stack([np.bincount(category)[category] for category in categories])
    chosen = np.argpartition(rng.random(points.shape) * np.sqrt(areas) + _NEVER * (points < 0), PIXELS, 1)[:, :PIXELS]
    places = (np.stack([chosen % SIDE, chosen // SIDE], -1) + 0.5) / SIDE
    descriptors = sample_at(maps, torch.as_tensor(places, dtype=torch.float32, device=device))
    categories, points = (np.take_along_axis(labels, chosen, 1) for labels in (categories, points))
    for index, target in enumerate(targets):
        own = (categories == index + 1) & (points >= 0)
        similarity = network.similarity(descriptors[torch.as_tensor(own)], index)
        loss = loss - (target[points[own].astype(int)] * similarity).sum() / (batch * PIXELS)
    return loss


def _arrays(state: dict[str, Tensor]) -> dict[str, np.ndarray]:
    return {name: tensor.detach().cpu().numpy() for name, tensor in state.items()}


def _tensors(state: dict[str, np.ndarray]) -> dict[str, Tensor]:
    return {name: torch.tensor(array) for name, array in state.items()}


def _save(path: Path, job: str, step: int, network: DenseNetwork, optimizer: torch.optim.Optimizer) -> None:
    """Write a checkpoint from which the training `job` can go on at that `step`."""
    moments = {str(index): _arrays(state) for index, state in optimizer.state_dict()["state"].items()}
    content = {"job": job, "step": step, "weights": _arrays(network.state_dict()), "moments": moments}
    write_bytes(path, pack_document(_CHECKPOINT, 1, content))


def _resume(path: Path, job: str, network: DenseNetwork, optimizer: torch.optim.Optimizer) -> int:
    """The step to go on from: 0 unless `path` is a whole checkpoint of the same job."""
    try:
        content = read_document(path, _CHECKPOINT, 1)
    except (KvilError, FileNotFoundError):
        return 0
    if content["job"] != job:
        return 0
    network.load_state_dict(_tensors(content["weights"]))
    moments = {int(index): _tensors(state) for index, state in content["moments"].items()}
    optimizer.load_state_dict(optimizer.state_dict() | {"state": moments})
    for weight, state in optimizer.state.items():  # the fused optimiser silently assumes the weights' memory layout
        state |= {key: torch.empty_like(weight).copy_(state[key]) for key in ("exp_avg", "exp_avg_sq")}
    logger.info("Resuming from step %d", content["step"])
    return int(content["step"])


def _twin(network: DenseNetwork) -> DenseNetwork:
    """With the very same weights, and running means of its own, so that another thread can use it."""
    return copy.deepcopy(network, {id(weight): weight for weight in network.parameters()})


def train(data: TrainingSet, steps: int, checkpoint: Path, architecture: str = "lite", batch: int = BATCH) -> Network:
    """Train a network for the categories of a training set, with AdamW.

    Args:
        steps, batch: How many batches, and of how many views.
        checkpoint: A file that is written as it goes. If an interrupted run has left one, training goes on from there.
        architecture: "lite", or else the paper's networks.
    """
    _keep_freed_memory()
    torch.manual_seed(0)
    device, shapes = best_device(), list(data.shapes.values())
    network = build_network(architecture, len(shapes))
    _start(network, shapes)
    network.to(device, memory_format=torch.channels_last).train()  # type: ignore[call-overload]
    targets = [_soft_targets(shape).to(device) for shape in shapes]
    weights = [weight for weight in network.parameters() if weight.requires_grad and weight is not network.anchors]
    optimizer = torch.optim.AdamW([{"params": weights}, {"params": [network.anchors]}], fused=True)
    rates = (LEARNING_RATE if architecture == "lite" else LEARNING_RATE / _PAPER_SLOWER, 3 * LEARNING_RATE)
    trained, halves = [*weights, network.anchors], [network, _twin(network)]

    def gradients(step: int, half: int) -> tuple[Tensor, ...]:
        loss = _loss(halves[half], data, targets, np.random.default_rng([step, half]), batch // 2)
        return torch.autograd.grad(loss / 2, trained, materialize_grads=True)

    job, saved = f"{fingerprint(data.shapes)} {architecture} {steps}", time.monotonic()
    with _two_workers() as workers:
        for step in progress(range(_resume(checkpoint, job, network, optimizer), steps), "Training"):
            for group, rate in zip(optimizer.param_groups, rates):
                group["lr"] = rate * min((step + 1) / _WARM_UP, 1, _DECAY * (1 - step / steps))
            for weight, first, second in zip(trained, *workers.map(gradients, (step, step), (0, 1))):
                weight.grad = torch.add(first, second, out=torch.empty_like(weight))  # in the weight's memory layout
            optimizer.step()
            if time.monotonic() - saved > CHECKPOINT_SECONDS:
                _save(checkpoint, job, step + 1, network, optimizer)
                saved = time.monotonic()
    return Network(list(data.shapes), architecture, _arrays(network.state_dict()))


def held_out_accuracy(model: ObjectModel, data: TrainingSet) -> dict[str, Accuracy]:
    """Per category that has held-out views."""
    vision, results = model.vision(data.shapes), {}
    for index, (name, shape) in enumerate(data.shapes.items()):
        overlaps, misses = [], list[float]()
        for view in data.held_out[name]:
            truth = view.category == index + 1
            found = vision.masks(view.color).get(name, np.zeros_like(truth))
            overlaps.append((found & truth).sum() / (found | truth).sum())
            pixels = np.argwhere(truth & (view.point >= 0))[::_ONE_PIXEL_IN]
            pair = shape.points[
                [vision.match(view.color, name, pixels[:, ::-1]).argmax(1), view.point[tuple(pixels.T)]]
            ]
            if shape.round:  # any point of the same ring is right
                pair = np.stack([lengths(pair[..., :2]), pair[..., 2]], -1)
            misses.extend(lengths(pair[0] - pair[1]))
        if misses:
            results[name] = Accuracy(len(overlaps), float(np.mean(overlaps)), float(np.median(misses)))
    return results
