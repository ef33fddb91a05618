"""Following one object of each of some categories, and looking for those that are missing."""

from collections.abc import Container, Sequence
from concurrent.futures import Future, ThreadPoolExecutor

import numpy as np

from kvil_ros.geometry.camera import Camera
from kvil_ros.geometry.rigid import pose_from
from kvil_ros.perception.detection import Detection
from kvil_ros.perception.models.interfaces import Matcher, Segmenter
from kvil_ros.perception.models.model import ObjectModel
from kvil_ros.perception.models.shape_model import ShapeModel
from kvil_ros.perception.picture import Picture
from kvil_ros.perception.planes import Backdrop
from kvil_ros.perception.registration.feature_matching import FeatureMatcher
from kvil_ros.perception.registration.icp import Fit, refined
from kvil_ros.perception.registration.metrics import FitMetrics
from kvil_ros.perception.registration.scene import Scene
from kvil_ros.perception.registration.scene_cloud import SceneCloud
from kvil_ros.perception.registration.search import Find, Search
from kvil_ros.perception.tracking.target import Target
from kvil_ros.perception.tracking.track import Track
from kvil_ros.recordings.frame import Frame


def _compile(model: ShapeModel) -> None:
    """Compile or load now what a fit calls, so that no frame waits for that."""
    wall = Frame(0.0, np.zeros((8, 8, 3), np.uint8), np.ones((8, 8), np.float32), Camera(8, 8, 8, 8, 4, 4))
    fit = Fit.guess(model, pose_from(None, (0, 0, 1)))
    cloud = SceneCloud.within(Picture.of(wall), [], fit.centre, 1.0, 100.0)
    FitMetrics.of(refined(fit, cloud, np.ones(1)), cloud).painted()


class CategoryTracker:
    """One object of each of `names`, which the model has scans of.

    A search takes as long as a hundred frames of following. So a `live` tracker that follows anything searches in
    another thread, and its results then depend on the computer's speed.
    """

    def __init__(
        self,
        model: ObjectModel,
        names: Sequence[str],
        segmenter: Segmenter | None = None,
        matcher: Matcher | None = None,
        live: bool = False,
    ) -> None:
        vision = model.vision(names)
        self._segmenter = segmenter or vision
        self._targets = {}
        for name in names:
            features = FeatureMatcher(
                name, model.shapes[name], self._segmenter, matcher or vision, segmenter is not None
            )
            self._targets[name] = Target(name, Search(features, model.scans.get(name, [])))
        self._backdrop, self._time = Backdrop(), -np.inf
        self._worker = ThreadPoolExecutor(1) if live else None
        if live:
            _compile(next(iter(self._targets.values())).category)
        self._pending: tuple[Target, Scene, Future[list[Find]]] | None = None

    def _scene(self, frame: Frame) -> Scene:
        return Scene(frame, self._backdrop.planes_in(frame), self._segmenter)

    def choose(self, name: str, frame: Frame, point: np.ndarray) -> bool:
        """See `Tracker.choose`."""
        self._pending = None  # its answer would be to an older question
        return name in self._targets and self._targets[name].choose(self._scene(frame), point)

    def update(self, frame: Frame, skipped: Container[str] = ()) -> dict[str, Detection]:
        """The objects that this frame shows, apart from those that are `skipped`."""
        scene, targets = self._scene(frame), [target for name, target in self._targets.items() if name not in skipped]
        rewound, self._time = frame.time < self._time, frame.time
        for target in targets:
            if rewound:
                target.restart()
            target.follow(scene)
        self._search(scene, targets)
        return {target.name: target.detection(scene) for target in targets if target.in_view}

    def _search(self, scene: Scene, targets: list[Target]) -> None:
        def others(target: Target) -> list[Track]:
            return [other.track for other in targets if other is not target and other.in_view and other.track]

        if self._pending is not None:
            target, then, finds = self._pending
            if not finds.done():
                return
            self._pending, earlier = None, target.track
            target.consider(finds.result(), then, others(target))
            if target.track is not earlier:
                target.follow(scene)  # from where it was then
        # The largest first, so that no smaller thing is found in a part of them.
        wanted = sorted(
            (target for target in targets if target.wants_search(scene.frame.time)), key=lambda one: -one.category.area
        )
        if self._worker is not None and wanted and any(target.in_view for target in targets):
            target = min(wanted, key=lambda one: one.next_search)
            self._pending = target, scene, self._worker.submit(target.search_in(scene))
            return
        for target in wanted:
            target.consider(target.search_in(scene)(), scene, others(target))
