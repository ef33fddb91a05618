"""Trained networks as a segmenter and a matcher."""

import threading

import cv2
import numpy as np
import torch

from kvil_ros.perception.models.network import as_images, best_device, build_network, sample_at

_CROP_PIXELS, _IMAGE_PIXELS = 160 * 160, 400 * 300  # what a crop and a whole image are shrunk to
_STEP = 32  # sides are multiples of this: the network's stride divides them, and few distinct sizes occur


class NetworkVision:
    """Both answers come from one pass, which each thread keeps while it asks about the same array."""

    def __init__(self, architecture: str, weights: dict[str, np.ndarray], names: list[str]) -> None:
        network = build_network(architecture, len(names))
        network.load_state_dict({name: torch.tensor(array) for name, array in weights.items()})
        self._device = best_device()
        self._network, self.names = network.for_inference().to(self._device), names
        self._last = threading.local()

    @torch.inference_mode()
    def _describe(self, color: np.ndarray) -> tuple[np.ndarray, torch.Tensor]:
        """The network's mask logits and descriptors for an (H, W, 3) RGB image, which is shrunk first."""
        if getattr(self._last, "color", None) is not color:
            area = color.shape[0] * color.shape[1]
            scale = min(1, max(np.sqrt(_CROP_PIXELS / area), min(0.5, np.sqrt(_IMAGE_PIXELS / area))))
            size = [_STEP * max(round(scale * side / _STEP), 2) for side in color.shape[1::-1]]
            small = cv2.resize(color, size, interpolation=cv2.INTER_AREA)
            logits, descriptors = self._network.describe(as_images(small[None], self._device))
            self._last.color, self._last.answer = color, (logits[0].contiguous().cpu().numpy(), descriptors)
        return self._last.answer

    def masks(self, color: np.ndarray) -> dict[str, np.ndarray]:
        """By name, the (H, W) mask of each category that an (H, W, 3) RGB image shows."""
        logits = self._describe(color)[0]
        masks = {}
        for index in np.flatnonzero((logits[1:] == logits.max(0)).any((1, 2))):
            lead = logits[index + 1] - np.delete(logits, index + 1, 0).max(0)
            masks[self.names[index]] = cv2.resize(lead, color.shape[1::-1]) > 0
        return masks

    @torch.inference_mode()
    def match(self, color: np.ndarray, name: str, pixels: np.ndarray) -> np.ndarray:
        """For (N, 2) pixels on the object `name`, the (N, A) log-probabilities of showing each of its anchors."""
        places = torch.as_tensor((pixels + 0.5) / color.shape[1::-1], dtype=torch.float32, device=self._device)
        descriptors = sample_at(self._describe(color)[1], places[None])[0]
        return self._network.similarity(descriptors, self.names.index(name)).cpu().numpy()


class Vision:
    """Several networks, each of which answers for its own categories."""

    def __init__(self, networks: list[NetworkVision]) -> None:
        self._networks = networks

    def masks(self, color: np.ndarray) -> dict[str, np.ndarray]:
        """By name, the (H, W) mask of each category that any of the networks finds in an RGB image."""
        return {name: mask for network in self._networks for name, mask in network.masks(color).items()}

    def match(self, color: np.ndarray, name: str, pixels: np.ndarray) -> np.ndarray:
        """For (N, 2) pixels, the (N, A) log-probabilities of the anchors, by the network that knows `name`."""
        return next(network for network in self._networks if name in network.names).match(color, name, pixels)
