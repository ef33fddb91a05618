"""Masks from box and point prompts, by SAM 2.1 (Ravi et al., "Segment Anything in Images and Videos", 2024)."""

import logging
from functools import cache
from pathlib import Path
from typing import Any

import cv2
import numpy as np

from kvil_ros.perception.picture import Window
from kvil_ros.perception.weights import SAM, MissingWeightsError, fetch, normalised, placement

logger = logging.getLogger(__name__)

# Pixels a side of the encoder's input. SAM was trained at 1024, which takes seven times as long as FINE. Its attention
# works in windows of 224 pixels, and pads any other size: 256 takes twice as long as 224.
FINE, COARSE = 448, 224
_REMEMBERED = 3  # crops, besides the first
_STRIDES = (4, 8, 16)  # of the encoder's feature maps
_LOGIT_MARGIN = 0.5

RatedMask = tuple[np.ndarray, float]  # and its quality from 0 to 1: the IoU that SAM predicts, times its stability


@cache
def _folder() -> Path:
    """Of the weights, whose checksums are worked out only once."""
    return fetch(SAM)


@cache
def is_available() -> bool:
    """Whether SAM's weights are here or can be downloaded. Warns once if not."""
    try:
        _folder()
    except MissingWeightsError as error:
        logger.warning("%s. Until then masks come from depth alone, which misses flat and touching things", error)
        return False
    return True


@cache
def _network(side: int, with_memory: bool = False) -> Any:
    """Load SAM 2.1 for square images.

    Args:
        side: Their width in pixels.
        with_memory: Whether to load the model for videos, which carries a mask from one frame to the next.
    """
    import transformers

    transformers.logging.set_verbosity_error()  # the checkpoint also has the memory's weights, which may go unused
    transformers.logging.disable_progress_bar()
    kind: Any = transformers.Sam2VideoModel if with_memory else transformers.Sam2Model
    config = kind.config_class.from_pretrained(_folder())
    config.image_size = config.prompt_encoder_config.image_size = side
    config.vision_config.backbone_config.image_size = [side, side]
    config.vision_config.backbone_feature_sizes = [[side // stride] * 2 for stride in _STRIDES]
    config.memory_attention_rope_feat_sizes = [side // _STRIDES[-1]] * 2
    network = kind.from_pretrained(_folder(), config=config, use_safetensors=True)
    network = network.to(*placement()).eval().requires_grad_(False)
    if (side, with_memory) != (COARSE, False):  # all have the same encoder, which is most of their 150 MB
        network.vision_encoder.load_state_dict(_network(COARSE).vision_encoder.state_dict(), assign=True)
    return network


def load() -> None:
    """Load the networks that tracking needs now, if their weights are to be had, so that no frame waits for that."""
    if is_available():
        _network(COARSE)
        _network(COARSE, with_memory=True)


def _as_input(crop: np.ndarray, side: int, network: Any) -> Any:
    """An (h, w, 3) RGB crop as a tensor of `side` by `side` pixels for the `network`."""
    import torch

    resized = cv2.resize(crop, (side, side), interpolation=cv2.INTER_AREA if side < len(crop) else cv2.INTER_CUBIC)
    return normalised(torch.from_numpy(resized[None])).to(network.device, network.dtype)


def _stability(logits: np.ndarray) -> float:
    """The IoU of the masks at a higher and a lower threshold. It is low for a blotch that has no outline."""
    return float(np.count_nonzero(logits > _LOGIT_MARGIN) / max(np.count_nonzero(logits > -_LOGIT_MARGIN), 1))


class Embedding:
    """A window of an image after SAM's encoder. Each prompt then costs a twentieth of that.

    Args:
        color: (H, W, 3) RGB, the whole image. Prompts are in its pixels.
        window: The part that SAM sees. Masks have its shape.
        side: `FINE` or `COARSE`.
    """

    def __init__(self, color: np.ndarray, window: Window, side: int) -> None:
        crop, self._network = color[window], _network(side)
        self._size, self._corner = crop.shape[1::-1], np.array([window[1].start, window[0].start])
        self._scale = side / np.array(self._size)
        self._features = self._network.get_image_embeddings(_as_input(crop, side, self._network))

    def _decode(self, name: str, pixels: np.ndarray, shape: tuple[int, ...], several: bool) -> list[RatedMask]:
        """Run SAM's decoder, and return the masks with their qualities.

        Args:
            name, shape: The decoder's argument for this kind of prompt, and the shape in which it takes that.
            pixels: (N, 2) columns and rows in the whole image.
            several: Whether each prompt gives three masks or one.
        """
        import torch

        prompts = torch.tensor(((pixels - self._corner) * self._scale).reshape(shape), dtype=torch.float32)
        prompts = prompts.to(self._network.device, self._network.dtype)
        answer = self._network(image_embeddings=self._features, multimask_output=several, **{name: prompts})
        logits = answer.pred_masks[0].flatten(0, 1).float().cpu().numpy()
        ious = answer.iou_scores.flatten().tolist()
        return [(cv2.resize(one, self._size) > 0, iou * _stability(one)) for one, iou in zip(logits, ious)]

    def in_box(self, box: np.ndarray) -> list[RatedMask]:
        """The mask for a (2, 2) box of (column, row) corners. SAM's further masks were trained on points only."""
        return self._decode("input_boxes", box, (1, 1, 4), several=False)

    def at_points(self, pixels: np.ndarray) -> list[RatedMask]:
        """Three masks for each of (N, 2) pixels, from a part to the whole."""
        return self._decode("input_points", pixels, (1, -1, 1, 2), several=True)


class Memory:
    """SAM's video mode, which segments the object that earlier crops have shown. It needs no prompt.

    Left to itself it creeps onto the hand, since it remembers its own mistakes. Here it remembers only when told.

    Args:
        crop: (h, w, 3) RGB, round the object.
        mask: (h, w), the object in it.
    """

    def __init__(self, crop: np.ndarray, mask: np.ndarray) -> None:
        import torch
        from transformers import Sam2VideoInferenceSession

        self._network, self._number = _network(COARSE, with_memory=True), 0
        device, precision = placement()
        self._session: Any = Sam2VideoInferenceSession(None, COARSE, COARSE, device, device, device, precision)
        scaled = torch.from_numpy(cv2.resize(mask.astype(np.float32), (COARSE, COARSE)) > 0.5)
        self._session.add_mask_inputs(self._session.obj_id_to_idx(0), 0, scaled[None, None].float())
        self._session.obj_with_new_inputs = [0]
        self.segment(crop)
        self.remember()

    def segment(self, crop: np.ndarray) -> np.ndarray:
        """The (h, w) mask of the object in an (h, w, 3) crop. It is empty if the object is hidden."""
        self._session.cache.clear_all()  # it is keyed by the number, which a forgotten crop passes on
        answer = self._network(self._session, self._number, _as_input(crop, COARSE, self._network)[0])
        self._session.processed_frames.clear()
        return cv2.resize(answer.pred_masks[0, 0].float().cpu().numpy(), crop.shape[1::-1]) > 0

    def remember(self) -> None:
        """Keep the last crop and its mask, in place of the oldest but the first."""
        self._session.output_dict_per_obj[0]["non_cond_frame_outputs"].pop(self._number - _REMEMBERED, None)
        self._session.frames_tracked_per_obj[0].pop(self._number - _REMEMBERED, None)
        self._number += 1
