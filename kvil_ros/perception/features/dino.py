"""What kind of thing a region shows, by DINOv2 (Oquab et al., "Learning Robust Visual Features without Supervision").

The descriptor of a region is the mean of the patch tokens inside its mask. Things of one kind have a high cosine
similarity, whatever their colour and viewpoint.
"""

from functools import cache
from typing import Any

import cv2
import numpy as np

from kvil_ros.geometry.rigid import unit
from kvil_ros.perception.weights import DINO, fetch, normalised, placement

DIMENSIONS = 384
_PATCH = 14  # pixels a side, of one token
_CROP_TOKENS = 12  # along each side of a region's crop
_FRAME_TOKENS = 900  # of a whole frame, about
_CONTEXT = 1.2  # times a region's longer side, which its crop shows
_GREY = 124  # what replaces the background: the mean of the training images


@cache
def _network() -> Any:
    from transformers import Dinov2Model
    from transformers.utils import logging as transformers_logging

    transformers_logging.disable_progress_bar()
    network: Any = Dinov2Model.from_pretrained(fetch(DINO), use_safetensors=True)
    return network.to(*placement()).eval().requires_grad_(False)


def load() -> None:
    """Load the network now, so that missing weights are reported before any slow work."""
    _network()


def _tokens(color: np.ndarray, columns: int, rows: int) -> np.ndarray:
    """(rows, columns, DIMENSIONS) unit patch tokens of an (H, W, 3) RGB image."""
    import torch

    network, size = _network(), (columns * _PATCH, rows * _PATCH)
    resized = cv2.resize(color, size, interpolation=cv2.INTER_AREA if size[0] < color.shape[1] else cv2.INTER_CUBIC)
    image = normalised(torch.from_numpy(resized[None])).to(network.device, network.dtype)
    tokens = network(pixel_values=image).last_hidden_state[0, 1:]  # the first is the class token
    return unit(tokens.float().cpu().numpy()).reshape(rows, columns, DIMENSIONS)


def frame_tokens(color: np.ndarray) -> np.ndarray:
    """(h, w, DIMENSIONS) unit tokens on a grid that covers an (H, W, 3) RGB image."""
    height, width = color.shape[:2]
    scale = np.sqrt(_FRAME_TOKENS / (height * width))
    return _tokens(color, max(round(scale * width), 1), max(round(scale * height), 1))


def describe(color: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """The (DIMENSIONS,) unit descriptor of the (H, W) mask of an (H, W, 3) RGB image.

    The background is blanked. Otherwise two things would look alike for standing on the same table.
    """
    left, top, width, height = cv2.boundingRect(mask.astype(np.uint8))
    side = round(_CONTEXT * max(width, height))
    shift = np.array([[1, 0, (side - width) // 2 - left], [0, 1, (side - height) // 2 - top]], np.float32)
    inside = cv2.warpAffine(mask.astype(np.float32), shift, (side, side))
    crop = np.where(inside[..., None] > 0, cv2.warpAffine(color, shift, (side, side)), np.uint8(_GREY))
    weights = cv2.resize(inside, (_CROP_TOKENS, _CROP_TOKENS), interpolation=cv2.INTER_AREA)
    return unit(np.tensordot(weights, _tokens(crop, _CROP_TOKENS, _CROP_TOKENS)))
