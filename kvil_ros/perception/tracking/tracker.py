"""A frame to the objects in it: follow those that are in view, and search for those that are missing."""

from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait

import numpy as np

from kvil_ros.common.errors import unknown
from kvil_ros.documents.tracks import HAND
from kvil_ros.geometry.camera import Camera
from kvil_ros.geometry.rigid import pose_from
from kvil_ros.perception.detection import Detection
from kvil_ros.perception.features import dino
from kvil_ros.perception.models.completion import whole_instance
from kvil_ros.perception.models.interfaces import Matcher, Segmenter
from kvil_ros.perception.models.model import ObjectModel
from kvil_ros.perception.models.shape_model import ShapeModel
from kvil_ros.perception.picture import CAMERA_MOVED, Picture, changed_share
from kvil_ros.perception.planes import Backdrop
from kvil_ros.perception.registration.feature_matching import FeatureMatcher
from kvil_ros.perception.registration.find import Find
from kvil_ros.perception.registration.icp import Fit, refined
from kvil_ros.perception.registration.metrics import FitMetrics
from kvil_ros.perception.registration.scene import Scene
from kvil_ros.perception.registration.scene_cloud import SceneCloud
from kvil_ros.perception.registration.search import Search
from kvil_ros.perception.segmentation import sam
from kvil_ros.perception.segmentation.region import Region
from kvil_ros.perception.tracking.grasp import Hold, without_hands
from kvil_ros.perception.tracking.hands import HandTracker, lift
from kvil_ros.perception.tracking.table import Table
from kvil_ros.perception.tracking.target import Outcome, Target
from kvil_ros.recordings.frame import Frame

_PROBE_STEP = 12  # pixels


def _compile(model: ShapeModel) -> None:
    """Compile or load now what a fit calls, so that no frame waits for that."""
    wall = Frame(0.0, np.zeros((8, 8, 3), np.uint8), np.ones((8, 8), np.float32), Camera(8, 8, 8, 8, 4, 4))
    fit = Fit.guess(model, pose_from(None, (0, 0, 1)))
    cloud = SceneCloud.within(Picture.of(wall), [], fit.centre, 1.0, 100.0)
    FitMetrics.of(refined(fit, cloud, np.ones(1)), cloud).painted()


def _is_another(name: str, find: Find, frame: Frame, masks: dict[str, np.ndarray]) -> bool:
    """Whether the segmenter's (H, W) `masks` give most of a find's pixels to another category, and not to its own.

    Shape alone takes a paper roll for a cup that hides its handle. Rolls need not be among what is sought.
    """
    rows, columns, _ = frame.camera.pixels_of(find.metrics.explained[0])
    claims = {category for category, mask in masks.items() if mask[rows, columns].mean() > 0.5}
    return bool(claims) and name not in claims


class Tracker:
    """One object for each of `names`, which may include the hand. By default, everything that the model knows.

    A search takes as long as a hundred frames of following. So a `live` tracker that follows anything searches in
    another thread, and its results then depend on the computer's speed. It also does not look for the hands on
    demonstrated objects, which takes 40 ms a frame.

    Attributes:
        graspable: The names of the objects on which hands are sought.
        holds: By name, the hands that were on them in the last frame.
        hand_on: One of those names, or None. The hand on that object is reported, with no search of the whole frame.
    """

    def __init__(
        self,
        model: ObjectModel,
        names: Sequence[str] = (),
        segmenter: Segmenter | None = None,
        matcher: Matcher | None = None,
        live: bool = False,
    ) -> None:
        known = [*model.names, HAND]
        if strangers := [name for name in names if name not in known]:
            raise unknown("object", strangers[0], known)
        self.names = list(dict.fromkeys(names or known))
        objects = [name for name in self.names if name != HAND and name not in model.tables]
        vision = model.vision(self.names)
        self._segmenter = segmenter or vision
        self._targets, self._scanned = {}, model.scanned
        for name in objects:
            own_matcher = (matcher or vision) if name in model.scanned else None
            features = FeatureMatcher(name, model.shapes[name], self._segmenter, own_matcher, segmenter is not None)
            instances = [*map(whole_instance, model.instances.get(name, [])), *model.scans.get(name, [])]
            is_mixed = name in model.scanned and bool(model.instances.get(name))
            search = Search(model.shapes[name], instances, features, model.appearances.get(name, []), is_mixed)
            self._targets[name] = Target(name, search)
        if segmenter is None and any(name in model.appearances for name in objects):
            dino.load()
            sam.load()
        self._tables = {name: Table(model.shapes[name]) for name in self.names if name in model.tables}
        self._hands = HandTracker() if HAND in self.names else None
        self.graspable = [name for name in objects if name in model.appearances and not live]
        self.holds: dict[str, Hold] = {}
        self.hand_on: str | None = None
        self._probes = np.zeros(0)  # some depths of the last frame
        self._backdrop, self._time = Backdrop(), -np.inf
        self._worker = ThreadPoolExecutor(1) if live else None
        self._pending: tuple[Target, Scene, Future[Outcome]] | None = None
        if live and objects:
            _compile(self._targets[objects[0]].category)

    def _scene(self, frame: Frame) -> Scene:
        return Scene(frame, self._backdrop.planes_in(frame), self._segmenter)

    def choose(self, frame: Frame, point: np.ndarray, names: Sequence[str] = ()) -> str | None:
        """From now on follow the object at a (3,) point in the camera's frame, and not another of its name.

        Returns which of `names`, or else of all, it is. If it is none, nothing changes.
        """
        self._pending = None  # its answer would be to an older question
        scene, targets = self._scene(frame), [self._targets.get(name) for name in names or self.names]
        return next((target.name for target in targets if target is not None and target.choose(scene, point)), None)

    def others(self, frame: Frame) -> dict[str, list[Find]]:
        """By name, the objects in a frame that are not followed. Each is listed under the name that fits it best."""
        if self._pending is not None:  # its search must not share a model with this one
            wait([self._pending[2]])
        scene, listed = self._scene(frame), list[tuple[str, Find]]()
        followed = [one.track.metrics for one in self._targets.values() if one.in_view and one.track is not None]
        finds = [(name, find) for name, target in self._targets.items() for find in target.others(scene)]
        if any(name in self._scanned for name, _ in finds):
            masks = self._segmenter.masks(frame.color)
            finds = [pair for pair in finds if pair[0] not in self._scanned or not _is_another(*pair, frame, masks)]
        for name, find in sorted(finds, key=lambda pair: -pair[1].merit):
            if not any(find.is_part_of(better) for better in [*followed, *(other.metrics for _, other in listed)]):
                listed.append((name, find))
        return {name: [find for own, find in listed if own == name] for name in self._targets}

    def begin(self, name: str, region: Region) -> Find:
        """Follow the demonstrated instance that best fits a mask, however poorly. Returns that fit."""
        return self._targets[name].begin(region, self._scene(region.frame))

    def regions(self, name: str, frame: Frame) -> list[Region]:
        """The masks of all objects of a demonstrated name, the likeliest first. None of them is followed."""
        return self._targets[name].regions(self._scene(frame))

    def restart(self) -> None:
        """Forget where the objects were, and search for them afresh."""
        self._pending = None
        for target in self._targets.values():
            target.restart()

    def update(self, frame: Frame, is_last: bool = False) -> dict[str, Detection]:
        """The objects that this frame shows.

        The frame that `is_last` of a recording is searched whole for whatever was lost in a hand. That is the last
        chance to learn where the hand has put it.
        """
        found = self._objects(frame, is_last) if self._targets else {}
        if self._hands is not None and (hand := self._hands.update(frame)) is not None:
            found[HAND] = Detection(*hand)
        holding = None if self.hand_on is None else self._targets[self.hand_on].holding_hand
        if holding is not None and (hand := lift(holding.landmarks, frame)) is not None:
            found[HAND] = Detection(*hand)
        for name, table in self._tables.items():
            on_it = [one.points for other, one in found.items() if other != HAND or not self._targets]
            if (detection := table.update(self._backdrop.planes_in(frame), on_it)) is not None:
                found[name] = detection
        return found

    def _objects(self, frame: Frame, is_last: bool) -> dict[str, Detection]:
        """Mask out the hands, follow each object, search for those that want it, and report those in view."""
        targets = list(self._targets.values())
        held = {name for name in self.graspable if self._targets[name].is_held(frame.time)}
        hands = [hand for name in self.graspable for hand in self._targets[name].hands(frame, bool(held - {name}))]
        planes = self._backdrop.planes_in(frame)
        scene = Scene(without_hands(frame, planes, hands), planes, self._segmenter)
        rewound, self._time = scene.frame.time < self._time, scene.frame.time
        before, self._probes = self._probes, frame.depth[::_PROBE_STEP, ::_PROBE_STEP].copy()
        scene.camera_moved = before.shape == self._probes.shape and changed_share(before, self._probes) > CAMERA_MOVED
        for target in targets:
            if rewound:
                target.restart()
            target.follow(scene)
        self._search(scene, targets)
        if is_last:
            for name in self.holds:
                self._targets[name].seek_everywhere()
            self._search(scene, targets)
        self.holds = {target.name: hold for target in targets if (hold := target.hold(scene)) is not None}
        return {target.name: target.detection(scene) for target in targets if target.in_view}

    def _search(self, scene: Scene, targets: list[Target]) -> None:
        """Run the searches that are due.

        A live tracker that follows anything runs one at a time, in its other thread.
        """

        def others(target: Target) -> list[Target]:
            return [other for other in targets if other is not target and other.in_view]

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
            was_in_view = target.in_view
            target.consider(target.search_in(scene)(), scene, others(target))
            if was_in_view and not target.in_view:  # a mask has refuted what was followed
                target.consider(target.search_in(scene)(), scene, others(target))
