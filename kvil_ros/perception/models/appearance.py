"""How an object looked in one view."""

from dataclasses import dataclass, replace

import numpy as np

from kvil_ros.perception.features.dino import DIMENSIONS


@dataclass(frozen=True, eq=False)
class Appearance:
    """What finds an object, and others of its kind, in an image.

    Attributes:
        descriptor: (DIMENSIONS,), DINOv2's, of unit length.
        template: (h, w, 3) uint8 RGB: the object's box with a margin.
        resolution: Metres at the object for each pixel of the template.
        distance: Metres from the camera.
        size: Metres across its outline.
        rotation: (3, 3), from the shape's frame to the camera's.
        up: (3,) in the camera's frame, the normal of the plane that it stood on.
        height: Metres from that plane to the shape's origin, or None if it was held.
    """

    descriptor: np.ndarray
    template: np.ndarray
    resolution: float
    distance: float
    size: float
    rotation: np.ndarray
    up: np.ndarray
    height: float | None

    def moved(self, pose: np.ndarray) -> "Appearance":
        """For the same shape in another frame. The (4, 4) `pose` leads from the present frame to that one."""
        rotation = self.rotation @ pose[:3, :3].T
        height = None if self.height is None else self.height - float(self.up @ rotation @ pose[:3, 3])
        return replace(self, rotation=rotation, height=height)

    @property
    def is_sound(self) -> bool:
        """Whether the parts have their shapes and ranges, which those from a damaged file may not."""
        shapes = self.descriptor.shape, self.template.shape[2:], self.rotation.shape, self.up.shape
        numbers = np.r_[
            self.descriptor.ravel(),
            self.rotation.ravel(),
            self.up.ravel(),
            self.resolution,
            self.distance,
            self.size,
            self.height or 0,
        ]
        return (
            shapes == ((DIMENSIONS,), (3,), (3, 3), (3,))
            and self.template.dtype == np.uint8
            and bool(np.isfinite(numbers).all())
            and min(self.resolution, self.distance, self.size, self.template.size) > 0
        )
