"""What every kind of recording comes down to."""

import logging
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from kvil_ros.common.errors import KvilError, concerning
from kvil_ros.geometry.camera import Camera

logger = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Frame:
    """One undistorted RGB-D image.

    Attributes:
        time: Seconds.
        color: (H, W, 3) uint8, RGB.
        depth: (H, W) float32 metres along the optical axis, registered to `color`, 0 where unknown.
        camera: The intrinsics of both.
        camera_to_world: (4, 4), if the recording has poses.
        masks: Per object (H, W) bool, if the recording has masks.
    """

    time: float
    color: np.ndarray
    depth: np.ndarray
    camera: Camera
    camera_to_world: np.ndarray | None = None
    masks: dict[str, np.ndarray] = field(default_factory=dict)


class Recording(ABC):
    """A sequence of frames that are read from disk one at a time.

    Attributes:
        up: (3,), against gravity in the world frame of its poses, if the recorder measures that.
        as_is: Whether the user wants nothing to be corrected or refused that is only measured from the images.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.times: list[float] = []
        self.facts: dict[str, str] = {}  # what was found, for `kvil inspect`
        self.warnings: list[str] = []
        self.up: np.ndarray | None = None
        self.as_is = False

    def warn(self, message: str) -> None:
        """Log something about this recording, once."""
        if message not in self.warnings:
            self.warnings.append(message)
            logger.warning("%s: %s", self.path, message)

    @abstractmethod
    def _read(self, index: int) -> Frame: ...

    def _probe(self) -> None:
        """Refuse now what cannot be read at all. One frame may mislead about depth's unit: the lens can be covered."""
        for index in (len(self) // 2, len(self) - 1):
            with suppress(KvilError):
                self._read(index)
                return
        self._read(0)

    def __len__(self) -> int:
        return len(self.times)

    def __getitem__(self, index: int) -> Frame:
        index = range(len(self))[index]
        with concerning(self.path), concerning(f"frame {index}"):
            return self._read(index)

    def __iter__(self) -> Iterator[Frame]:
        return (self[index] for index in range(len(self)))
