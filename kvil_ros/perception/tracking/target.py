"""The tracker's state machine for one kind: detect, track, lose and detect again, and keep to the same instance."""

import logging
from collections.abc import Callable
from copy import copy
from dataclasses import replace
from functools import partial

import numpy as np

from kvil_ros.documents.tracks import HEADING_UNSURE
from kvil_ros.geometry.fit import diameter, lengths
from kvil_ros.geometry.rigid import transform
from kvil_ros.perception.detection import MIN_CONFIDENCE, Detection, wait_after
from kvil_ros.perception.registration.find import Find
from kvil_ros.perception.registration.icp import Fit
from kvil_ros.perception.registration.scene import Scene
from kvil_ros.perception.registration.search import Search
from kvil_ros.perception.segmentation.region import Region
from kvil_ros.perception.tracking.grasp import Grasp, Hold, SeenHand, touches
from kvil_ros.perception.tracking.heading import Heading
from kvil_ros.perception.tracking.keyframes import Keyframes
from kvil_ros.perception.tracking.track import Track
from kvil_ros.recordings.frame import Frame

logger = logging.getLogger(__name__)

_LONGEST_WAIT = 2.0  # seconds between searches
_NEAR_FOR = 1.5  # seconds after a loss, in which each frame is segmented round the last place
_KEYFRAME_PERIOD = 0.15  # seconds between the masks that check a track which is in doubt
_CHECK_PERIOD = 1.5  # and one that moves beyond doubt
_PATIENCE = 0.3  # seconds at least between two searches of the whole frame by the pretrained models
_MORE_ALIKE = 0.1  # in the similarity of descriptors
_SAME_THING = 0.8  # the similarity that strangers do not reach
_SWAP_TIME = 3.0  # seconds within which a lost object is not replaced by another,
_SAME_SIZE = 0.12  # whose size differs by this share
_SECOND_LOOKS = 4  # searches that check a find of which only the shape was known, one for each quarter turn
_WELL_KNOWN = 0.5  # of `Find.recognition`
_CLEARLY_BETTER = 1.3  # times the merit, for a second look to unseat the first
_UNMOVED, _TURNED = 0.03, 0.01  # metres
_HAND_PERIOD = 0.35  # seconds, in which a hand hardly arrives and takes hold
_UNTOUCHED, _GONE = 0.9, 0.5  # shares of its edges that are unchanged, and that have left a place in plain view
_MOST_LISTED = 8  # objects of one kind
_ANOTHER = 0.4  # of the best find's merit, from which a second find is a second object

# Of a search: what it found in the whole frame, or the track that a keyframe corrected, or None if that failed.
Outcome = list[Find] | Track | None


def _surface_of(fit: Fit) -> np.ndarray:
    return transform(fit.pose, fit.model.surface(fit.coefficients))


def _facing_the_camera(find: Find) -> Find:
    """A round object with the heading that it would have if it were followed."""
    fit = find.metrics.fit
    return replace(find, metrics=replace(find.metrics, fit=fit.at(Heading().applied_to(fit.pose))))


class Target:
    """The one object that is followed under a name."""

    def __init__(self, name: str, search: Search) -> None:
        self.name, self.category, self._search = name, search.category, search
        self.track: Track | None = None  # kept while the object is lost, as a prior
        self.in_view, self._heading = False, Heading()
        self._searches, self.next_search = 0, -np.inf
        self._searched = -np.inf  # when the whole frame last was
        self._must_search = False  # whatever hand may hold it
        self._before: Track | None = None  # the track as it was before the last frame
        self._keyframes: Keyframes | None = None
        self._checked: Fit | None = None  # where it was followed to in the last keyframe
        self._sought: Fit | None = None  # where it was at the last search
        self._doubted: Find | None = None  # the find that is followed, until the second looks are over
        self._bystanders: list[np.ndarray] = []  # (3,) centres of others like it, which must not take its place
        self._grasp, self._looked = Grasp(), -np.inf  # when hands were last sought round it
        self._first: Fit | None = None  # where it was first found
        self._has_left = False  # whether the place where it was lost has been seen empty

    def restart(self) -> None:
        """Count it as lost, and search for it at once."""
        self.in_view, self._searches, self.next_search, self._searched = False, 0, -np.inf, -np.inf

    def seek_everywhere(self) -> None:
        """If it is missing, search the whole of the next frame, whatever hand may hold it."""
        if not self.in_view:
            self.restart()
            self._must_search = True

    def hands(self, frame: Frame, is_other_held: bool) -> list[SeenHand]:
        """The hands near it in a new frame. They are sought only round a demonstrated object that looks changed.

        A target looks changed whenever the carried object passes it. So while that `is_other_held`, and this one rests
        with no hand on it, a second hand is sought only now and then: MediaPipe costs more than all of tracking.
        """
        if self.track is None or self._keyframes is None:
            return []
        if not self.is_held(frame.time):
            may_wait = is_other_held and self.in_view and self.track.resting
            if self.track.edges_in(frame)[0] > _UNTOUCHED or (
                may_wait and 0 < frame.time - self._looked < _HAND_PERIOD
            ):
                self._grasp = Grasp()
                return []
        self._looked = frame.time
        return self._grasp.look(frame, self.track.fit)

    def is_held(self, time: float) -> bool:
        """Whether a hand is known to be on it."""
        return self._grasp.is_held(time)

    def follow(self, scene: Scene) -> None:
        """Look for it near where it was, and set `in_view`."""
        was_in_view, self._before = self.in_view, copy(self.track)
        if self.track is None:
            return
        self.in_view = self.track.follow(scene, not was_in_view, self._grasp.carried)
        if scene.camera_moved and self.track.unconfirmed:  # all has jumped, so it may have been anything
            self.track, self.in_view = self._before, False
        if was_in_view and not self.in_view:
            self.restart()

    def hold(self, scene: Scene) -> Hold | None:
        """The hand that is on it, or was when it was last seen. To be asked once a frame, after the searches."""
        if self.track is None or self._keyframes is None:
            return None
        frame = scene.frame
        self._has_left = not self.in_view and (self._has_left or self.track.edges_in(frame)[1] > _GONE)
        if self.in_view or not (self._has_left or self._grasp.is_held(frame.time)):  # it may be grasped while hidden
            self._grasp.note(self.track.fit, frame.time, self.track.resting)
        return None if (carried := self._grasp.carried) is None else Hold(carried.fingers, self._has_left)

    @property
    def holding_hand(self) -> SeenHand | None:
        """The hand of the last `hold`."""
        return self._grasp.hand

    def _wants_keyframe(self, time: float) -> bool:
        """Whether the frame of that `time` should be segmented, to check the track against a mask.

        That is so if the track is in doubt, has moved unchecked, or was lost so lately that the object may be near its
        last place.
        """
        if self.track is None or self._keyframes is None:
            return False
        if self.in_view:
            if self.track.unconfirmed and time != self._keyframes.time:
                return True
            moving = self.track.fit.apart(self._keyframes.fit) > _UNMOVED
            in_doubt = self.track.in_doubt or self._keyframes.refuted
            # A doubt about a thing that stays put is mostly what passes in front of it, and asking again is no help.
            patient = min(_KEYFRAME_PERIOD * 2 ** min(self._keyframes.repeats, 4), _CHECK_PERIOD)
            period = (_KEYFRAME_PERIOD if moving else patient) if in_doubt else _CHECK_PERIOD if moving else np.inf
            return not 0 <= time - self._keyframes.time < period
        if 0 < time - self.track.time < _NEAR_FOR:
            return True
        return self._grasp.carried is not None and not 0 <= time - self._keyframes.time < _PATIENCE

    @property
    def _may_show_its_heading(self) -> bool:
        """Whether it was found in a mask that could not tell its heading, and has moved since it was last sought."""
        if self.track is None or self._keyframes is None or self.track.decided:
            return False
        return self._sought is None or self.track.fit.apart(self._sought) > _TURNED

    def wants_search(self, time: float) -> bool:
        """Whether it is missing or in doubt, and the last search is long enough ago."""
        unsettled = (self._doubted is not None and self._searches < _SECOND_LOOKS) or self._may_show_its_heading
        missing = not self.in_view and (self._must_search or not self._grasp.is_held(time))
        return ((unsettled or missing) and time >= self.next_search) or self._wants_keyframe(time)

    def search_in(self, scene: Scene) -> Callable[[], Outcome]:
        """The work of a search, which changes nothing that `follow` reads, so that another thread may do it."""
        before, keyframes, time = self._before, self._keyframes, scene.frame.time
        everywhere = partial(self._search.run, scene, self._searches, self.track.prior if self.track else None)
        if before is None or keyframes is None or self._must_search or not self._wants_keyframe(time):
            return everywhere
        if scene.camera_moved and not self.in_view and time >= self.next_search:
            return everywhere  # its last place says nothing
        self._checked = self.track.fit if self.in_view and self.track is not None else None
        carried = self._grasp.carried
        # In a hand it is most likely just hidden.
        due = self.next_search if carried is None else max(self._searched, before.time) + _LONGEST_WAIT
        overdue = not self.in_view and time >= due
        return lambda: keyframes.corrected(before, scene, carried) or (everywhere() if overdue else None)

    @property
    def _way(self) -> float:
        """Metres from where it was first found to where it was last."""
        return 0.0 if self.track is None or self._first is None else self.track.fit.apart(self._first)

    def _covers(self, other: "Target") -> bool:
        """Whether a hand has brought it a longer way than the other has come. If both seem to be one thing, it is this.

        A lid looks much like the box that it comes to cover.
        """
        return self._grasp.carried is not None and self._way > other._way + _UNMOVED

    def _has_strayed_onto(self, find: Find, seeker: "Target") -> bool:
        """Whether its track has left its place for the thing that the `seeker` has found."""
        has_left = self._way > _UNMOVED and seeker._covers(self)
        return has_left and self.track is not None and find.coincides_with(self.track.metrics)

    def _claims(self, find: Find, seeker: "Target") -> bool:
        """Whether this track has a better claim to a thing than the `seeker`, whose search has found that.

        A mask's fit bends to explain anything, so a hand decides, and otherwise looks.
        """
        if self.track is None or not find.is_part_of(self.track.metrics) or self._has_strayed_onto(find, seeker):
            return False
        if self._covers(seeker) and find.coincides_with(self.track.metrics):
            return True
        if find.region is not None:
            return self.track.recognition > find.recognition + _MORE_ALIKE
        return self.track.metrics.score > find.metrics.score

    def consider(self, outcome: Outcome, scene: Scene, others: list["Target"]) -> None:
        """Take the result of a search in `scene`. `others` are the objects in view under other names."""
        if isinstance(outcome, Track):
            # In a live tracker the keyframe is old by now, so it is compared with where the track was then.
            agrees = self._checked is not None and self._checked.apart(outcome.fit) < outcome.fit.tolerance
            if agrees and self.in_view and self.track is not None:
                self.track.unconfirmed = False
            else:
                self.track, self.in_view = outcome, True
        elif outcome is not None:
            self._consider_finds(outcome, scene, others)
        elif self.in_view and self.track is not None and (self.track.crowded or self.track.unconfirmed):
            self.track = self._before  # it has slipped onto something else
            self.restart()

    def _consider_finds(self, finds: list[Find], scene: Scene, others: list["Target"]) -> None:
        """Choose among the `finds` of a search of the whole frame, and set the time of the next search.

        A find is dropped if one of the `others` has a better claim to it, if it is a known second object of this name,
        or if it cannot be the one that was lost.
        """
        self._searches, self._sought = self._searches + 1, self.track.fit if self.track else None
        self._searched, self._must_search = scene.frame.time, False
        least_wait = 0.0 if self._search.in_regions is None else _PATIENCE
        self.next_search = scene.frame.time + max(wait_after(self._searches, _LONGEST_WAIT), least_wait)
        finds = [
            find
            for find in finds
            if not any(other._claims(find, self) for other in others)
            and not any(lengths(find.metrics.fit.centre - centre) < _UNMOVED for centre in self._bystanders)
            and self._may_succeed(find, scene.frame.time)
        ]
        if self.in_view and self.track is not None and self._keyframes is not None:
            self._searches = 0  # it is sought again only when it has moved
            for find in [find for find in finds if find.decided and find.is_part_of(self.track.metrics)][:1]:
                self._take(find, [], scene)
            return
        if not finds or (
            self.in_view and not (self._doubted and finds[0].merit > _CLEARLY_BETTER * self._doubted.merit)
        ):
            return
        for other in others:
            if other._has_strayed_onto(finds[0], self):
                other.track = None
                other.restart()
        if finds[0].recognition < _WELL_KNOWN and finds[0].region is None:
            self._take(finds[0], [], scene)
            self._doubted = finds[0]
        elif self._take(finds[0], finds[1:], scene):
            column, row = scene.frame.camera.project(finds[0].metrics.fit.centre)
            logger.warning("more than one %s is in view; following the one at pixel %d,%d", self.name, column, row)

    def _may_succeed(self, find: Find, time: float) -> bool:
        """Whether a find can be the object that was lost. A half-hidden thing looks like a smaller one of its kind."""
        if self.track is None:
            return True
        is_recent = 0 <= time - self.track.time < _SWAP_TIME
        if find.region is None:
            return self.in_view or not is_recent or self.track.resembles(find)
        carried, same_look = self._grasp.carried, find.recognition > _SAME_THING
        if carried is not None and not (same_look or touches(carried.fingers, find.metrics.fit.tracked)):
            return False  # while a hand may have it, only the very object counts elsewhere
        growth = diameter(find.metrics.fit.tracked) / diameter(self.track.fit.tracked) - 1
        return not is_recent or abs(growth) < _SAME_SIZE

    def regions(self, scene: Scene) -> list[Region]:
        """The masks of all demonstrated objects of its name, the likeliest first."""
        return [find.region for find in self._search.run(scene, 0) if find.region is not None]

    def others(self, scene: Scene) -> list[Find]:
        """All objects of its name that a search of the whole frame finds, but for the one that is followed."""
        followed = self.track.metrics if self.in_view and self.track is not None else None
        finds = self._search.run(scene, 0, most=_MOST_LISTED)
        finds = [find for find in finds if followed is None or not find.is_part_of(followed)]
        return [_facing_the_camera(find) for find in finds] if self.category.round else finds

    def choose(self, scene: Scene, point: np.ndarray) -> bool:
        """Follow the object at a (3,) point in the camera's frame, if there is one of this category."""
        chosen = self._search.run(scene, 0, at=point)
        if chosen:
            self._bystanders, self._grasp, self._heading, self._first = [], Grasp(), Heading(), None
            others = [find for find in self._search.run(scene, 0) if not find.is_part_of(chosen[0].metrics)]
            self._take(chosen[0], others, scene)
        return bool(chosen)

    def begin(self, region: Region, scene: Scene) -> Find:
        """Follow the known instance that best fits a mask."""
        assert self._search.in_regions is not None
        find = replace(self._search.in_regions.fit(region, 1.0, rigid=True), confidence=1.0)
        self._take(find, [], scene)
        return find

    def _take(self, find: Find, others: list[Find], scene: Scene) -> bool:
        """Begin to follow a `find`, and remember where the `others` like it are. Returns whether there are any."""
        self.track, self.in_view, self._doubted = Track(find, scene.frame), True, None
        self._first = self._first or self.track.fit
        regions = self._search.in_regions
        self._keyframes = (
            None if find.region is None or regions is None else Keyframes(find.region, self.track.fit, regions)
        )
        if others := [
            other for other in others if other.merit > _ANOTHER * find.merit or other.recognition > _WELL_KNOWN
        ]:
            self._bystanders = [other.metrics.fit.centre for other in others]
        return bool(others)

    def detection(self, scene: Scene) -> Detection:
        """What is reported of the object, which must be in view: its points, confidence, mask and surface."""
        track, mask = self.track, np.zeros(scene.frame.depth.shape, bool)
        assert track is not None
        mask[track.window] = track.metrics.mask
        fit = track.fit.at(self._heading.applied_to(track.fit.pose)) if self.category.round else track.fit
        surface = partial(_surface_of, track.prior)
        refuted = track.unconfirmed or (self._keyframes is not None and self._keyframes.refuted)
        confidence = track.confidence if track.decided else HEADING_UNSURE
        return Detection(fit.tracked, MIN_CONFIDENCE * confidence if refuted else confidence, mask, surface)
