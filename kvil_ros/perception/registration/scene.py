"""What the searches and tracks in one frame share. Each part is worked out only if one of them asks for it."""

from functools import cached_property

import numpy as np

from kvil_ros.geometry.fit import lengths
from kvil_ros.perception.models.interfaces import Segmenter
from kvil_ros.perception.picture import Picture, Window
from kvil_ros.perception.planes import Plane
from kvil_ros.perception.registration.colour_poses import Clutter
from kvil_ros.perception.registration.feature_matching import CloseUp, blobs_of
from kvil_ros.perception.registration.initial_poses import clusters_of
from kvil_ros.perception.registration.scene_cloud import SceneCloud, window_of
from kvil_ros.perception.segmentation.proposals import Proposals
from kvil_ros.recordings.frame import Frame

_CLUSTER_DENSITY = 12_000  # samples a square metre
_MAX_BLOBS = 8


class Scene:
    """One frame, with its large `planes`."""

    def __init__(self, frame: Frame, planes: list[Plane], segmenter: Segmenter) -> None:
        self.frame, self.planes = frame, planes
        self.segmenter = segmenter
        self.camera_moved = False  # since the frame before
        self._close_ups: dict[int, list[CloseUp]] = {}

    @cached_property
    def picture(self) -> Picture:
        """Of the whole frame."""
        return Picture.of(self.frame)

    @cached_property
    def _blobs(self) -> list[np.ndarray]:
        blobs = [blob for mask in self.segmenter.masks(self.frame.color).values() for blob in blobs_of(mask)]
        return sorted(blobs, key=len, reverse=True)[:_MAX_BLOBS]

    def close_ups(self, turns: int) -> list[CloseUp]:
        """Of what the segmenter takes for any object. A closer look may name it differently."""
        if turns not in self._close_ups:
            self._close_ups[turns] = [
                CloseUp.around(self.frame.color, blob, turns, self.segmenter) for blob in self._blobs
            ]
        return self._close_ups[turns]

    @cached_property
    def clusters(self) -> list[np.ndarray]:
        """See `clusters_of`."""
        return clusters_of(SceneCloud.within(self.picture, self.planes, np.zeros(3), np.inf, _CLUSTER_DENSITY))

    @cached_property
    def clutter(self) -> Clutter:
        """What is off the planes, for finding scanned objects by their colours."""
        return Clutter.off(self.picture, self.planes)

    @cached_property
    def proposals(self) -> Proposals:
        """Finds the regions that may be a demonstrated object."""
        return Proposals(self.frame, self.picture, self.planes)

    def cloud_around(self, points: np.ndarray, margin: float, density: float) -> tuple[SceneCloud, Window]:
        """The samples within `margin` metres of (N, 3) points, `density` to the square metre, and their window."""
        window, centre = window_of(self.frame.camera, points, margin), points.mean(0)
        radius = float(lengths(points - centre).max()) + margin
        return SceneCloud.within(Picture.of(self.frame, window), self.planes, centre, radius, density), window
