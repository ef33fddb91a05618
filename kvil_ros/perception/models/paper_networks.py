"""The paper's networks: Dense Object Nets on a stride-8 ResNet-34, and Mask R-CNN. Needs torchvision."""

import logging
from typing import Any

import torch
from torch import Tensor, nn

from kvil_ros.common.errors import KvilError
from kvil_ros.perception.models.network import DenseNetwork

try:
    from torchvision import models, ops
except (ImportError, RuntimeError) as error:
    raise KvilError("the paper's networks need torchvision; see requirements/paper.txt and docs/objects.md") from error

logger = logging.getLogger(__name__)
MIN_SCORE = 0.3
# The defaults are for large images with dozens of objects.
_FEW_BOXES = {"rpn_post_nms_top_n_train": 100, "rpn_post_nms_top_n_test": 100, "box_batch_size_per_image": 24}
_CONTRAST = 2.2


class PaperNetwork(DenseNetwork):
    """Two networks that share nothing, behind one interface."""

    def __init__(self, categories: int) -> None:
        super().__init__(categories, 3)
        self.resnet = models.resnet34()
        # torchvision refuses to dilate this depth of ResNet, so its last two strides are replaced here.
        for stage, dilation in ((self.resnet.layer3, 2), (self.resnet.layer4, 4)):
            for module in stage.modules():
                if isinstance(module, nn.Conv2d):
                    module.stride = (1, 1)
                    if module.kernel_size == (3, 3):
                        module.dilation = module.padding = (dilation, dilation)
        self.descriptors = nn.Conv2d(512, 3, 1)
        self.detector = models.detection.maskrcnn_resnet50_fpn(
            weights_backbone=None, num_classes=1 + categories, **_FEW_BOXES
        )

    def _detect(self, images: Tensor, targets: list[dict[str, Tensor]] | None = None) -> Any:  # noqa: ANN401
        """Per image what was found, or with `targets` the losses by name."""
        self.detector.transform.min_size = (min(images.shape[2:]),)  # the images already have the wanted scale
        return self.detector(list((images + 1) / 2), targets)

    def describe(self, images: Tensor) -> tuple[Tensor, Tensor]:
        """See `DenseNetwork`. While training, the logits mean nothing."""
        features = _CONTRAST * images  # about ImageNet's normalisation
        for stage in list(self.resnet.children())[:-2]:
            features = stage(features)
        logits = images.new_zeros(len(images), 1 + len(self.anchors), *images.shape[2:])
        logits[:, 0] = 0.5
        for image, found in zip(logits, [] if self.training else self._detect(images)):
            for label, score, mask in zip(found["labels"], found["scores"], found["masks"]):
                if score > MIN_SCORE:
                    image[label] = torch.maximum(image[label], mask[0])
        return logits, self.descriptors(features)

    def mask_loss(self, images: Tensor, logits: Tensor, categories: Tensor) -> Tensor:
        """Mask R-CNN's own losses, which need no logits."""
        targets = []
        for category in categories:
            labels = category.unique()
            masks = category == labels[:, None, None]
            boxes = ops.masks_to_boxes(masks)
            keep = (labels > 0) & (boxes[:, 2:] > boxes[:, :2] + 2).all(1)
            targets.append({"labels": labels[keep], "masks": masks[keep].byte(), "boxes": boxes[keep]})
        return torch.stack(list(self._detect(images, targets).values())).sum()

    def load_pretrained(self) -> None:
        """Download ImageNet's weights, or warn and go without."""
        try:
            self.resnet.load_state_dict(models.ResNet34_Weights.DEFAULT.get_state_dict(weights_only=True))
            backbone = models.ResNet50_Weights.DEFAULT.get_state_dict(weights_only=True)
        except OSError as error:
            logger.warning("cannot download ImageNet's weights (%s); training from scratch takes far more steps", error)
            return
        self.detector.backbone.body.load_state_dict(backbone, strict=False)
