"""Tell a joint from a free motion that happens to be straight or round.

A joint explains the motion in most demonstrations, with one axis, and holds its part at its body. A lid is on its
thread only at the beginning or at the end of its way.
"""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from kvil_ros.geometry.fit import diameter, lengths, principal_axes
from kvil_ros.geometry.patches import gap_between
from kvil_ros.geometry.rigid import invert, transform, unit
from kvil_ros.learning.articulation.axis_fit import AxisFit, angles_about, fit_axis, turning_axis
from kvil_ros.learning.cast import Cast
from kvil_ros.skill.joint import PRISMATIC, SCREW, transfer_frame
from kvil_ros.skill.model import Demonstration, Movement

Fits = dict[Demonstration, AxisFit]
_FEWEST_FRAMES = 6
_TOUCHING = 0.02  # metres between a part and its body, or between either and their hinge,
_TOUCHING_SHARE = 0.05  # and this share of the part's size, since a hinge itself is seldom among the tracked points
_SAME_DIRECTION = 0.15  # radians between the axes of one joint in two demonstrations
_SAME_PLACE = 0.15  # of the part's size, likewise
_FLAT, _LARGER = 0.1, 1.5  # a body this thin for its width, and this much larger than the part, may be a table
_WITNESSES = 3  # demonstrations that do not repeat one straight or round motion by chance
_LEAST_TWIST = 2.5  # radians on a thread; a hand makes smaller turns as it picks things up
_IN_PLACE = 0.3  # of the part's size, within which its middle stays on a thread
_RELEASED = 0.05  # radians before the end of the twist


@dataclass(frozen=True, eq=False)
class Articulation:
    """The joint between a part and its `body`, in each demonstration that shows it."""

    body: str
    fits: Fits


@dataclass(frozen=True)
class Joints:
    """What joints do of a step.

    Attributes:
        first: The joint on which the part begins.
        last: The thread on which it ends, after a free motion.
        is_free: Whether it also moves freely.
        advice: In words, what the demonstrations leave open about a joint.
        doubts: In words, if it moves as on a joint that a skill cannot represent.
    """

    first: Articulation | None = None
    last: Articulation | None = None
    is_free: bool = True
    advice: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()


def _poses(part: Movement, body: Movement) -> np.ndarray:
    return invert(body.poses_at(part.time)) @ part.poses


def _twist(part: Movement, body: Movement, at_the_end: bool) -> AxisFit | None:
    """The turns that the part makes in place before it leaves its body, or after it has come to it."""
    order = slice(None, None, -1 if at_the_end else 1)
    time, poses = part.time[order], _poses(part, body)[order]
    path = transform(poses, part.shape.mean(0))
    count = int(np.r_[lengths(path - path[0]) > _IN_PLACE * diameter(part.shape), True].argmax())
    if not _FEWEST_FRAMES <= count < len(time):
        return None
    angles = np.abs(angles_about(turning_axis(poses[:count]), poses[:count]))
    count = int((angles > angles.max() - _RELEASED).argmax()) + 1
    if angles.max() < _LEAST_TWIST or count < _FEWEST_FRAMES:
        return None
    fit = fit_axis(time[:count][order], poses[:count][order], part.shape)
    return replace(fit, kind=SCREW) if fit is not None and fit.is_central else None


def _reach(part: Movement) -> float:
    return _TOUCHING + _TOUCHING_SHARE * diameter(part.shape)


def _gaps(fit: AxisFit, part: Movement, body: Movement) -> list[float]:
    """The metres between the two at both ends of the joint's range."""
    ends = fit.poses[[fit.positions.argmin(), fit.positions.argmax()]]
    return [gap_between(body.shape, points) for points in transform(ends, part.shape)]


def _ever_meet(part: Movement, body: Movement) -> bool:
    """A quick test, which spares most fits: a part is at its body at one end of its way, or where it turns back."""
    poses = _poses(part, body)
    path = transform(poses, part.shape.mean(0))
    frames = [0, -1, int(lengths(path - path[0]).argmax())]
    return gap_between(body.shape, transform(poses[frames], part.shape).reshape(-1, 3)) < _reach(part)


def _is_attached(fit: AxisFit, part: Movement, body: Movement) -> bool:
    """Whether the part touches the body at one end of its range, and a hinge runs along both."""
    gaps = [min(_gaps(fit, part, body))]
    if fit.kind != PRISMATIC and not fit.is_central:
        gaps.append(lengths(transform(invert(fit.frame), part.shape)[:, :2]).min())
        gaps.append(lengths(transform(invert(fit.ideal_poses()[0] @ fit.frame), body.shape)[:, :2]).min())
    return max(gaps) < _reach(part)


def _could_be_loose(fit: AxisFit, part: Movement, body: Movement) -> bool:
    """Whether a thing with no joint can move so too: over a table, into the air, or as a round thing seems to."""
    _, width, thickness = principal_axes(body.shape)[0]
    may_be_a_table = thickness < _FLAT * width and diameter(body.shape) > _LARGER * diameter(part.shape)
    may_be_lifted_off = fit.kind == PRISMATIC and max(_gaps(fit, part, body)) > _reach(part)
    return bool(may_be_a_table or may_be_lifted_off or (fit.is_central and not fit.pitch))


class _Candidate:
    """Whether a `part` has a joint with one `body`, in the demonstrations of a `cast`."""

    def __init__(self, cast: Cast, part: str, body: str) -> None:
        self._cast, self._part, self._body = cast, part, body
        pairs = {d: (cast.movement(part, d), cast.movement(body, d)) for d in cast.used}
        self._pairs = {
            d: pair for d, pair in pairs.items() if len(pair[0].time) >= _FEWEST_FRAMES and _ever_meet(*pair)
        }
        self.is_disputed = False  # whether most demonstrations show a turning joint, and not the same one
        self.is_unproven = False  # whether they show a joint, and are too few to rule a free motion out

    def throughout(self) -> Articulation | None:
        """The joint that explains the part's whole motion."""
        return self._shared(lambda part, body: fit_axis(part.time, _poses(part, body), part.shape))

    def thread(self, at_the_end: bool) -> Articulation | None:
        """The one on which it begins, or ends."""
        return self._shared(partial(_twist, at_the_end=at_the_end))

    def _shared(self, fitted: Callable[[Movement, Movement], AxisFit | None]) -> Articulation | None:
        count, found = len(self._cast.used), {d: fitted(*pair) for d, pair in self._pairs.items()}
        fits = {d: fit for d, fit in found.items() if fit is not None and _is_attached(fit, *self._pairs[d])}
        if 2 * len(fits) <= count:
            return None
        is_loose = any(_could_be_loose(fit, *self._pairs[d]) for d, fit in fits.items())
        # One straight push, as of a roll into its box, looks just like a drawer.
        if is_loose or (count == 1 and all(fit.kind == PRISMATIC for fit in fits.values())):
            self.is_unproven |= count < _WITNESSES
            # Then only repetition tells: a hand does not make the same motion that exactly.
            agreeing = self._agreeing(fits, _SAME_DIRECTION / 2)
            return Articulation(self._body, agreeing) if len(agreeing) >= max(_WITNESSES, 0.8 * count) else None
        if 2 * len(agreeing := self._agreeing(fits, _SAME_DIRECTION)) > count:
            return Articulation(self._body, agreeing)
        self.is_disputed |= any(fit.kind != PRISMATIC for fit in fits.values())
        return None

    def _agreeing(self, fits: Fits, radians: float) -> Fits:
        """Those whose axis is the usual one: on the part by its place, and on both objects by its direction."""
        part, body = self._cast.category(self._part), self._cast.category(self._body)
        on_part, on_body = [], []
        for demonstration, fit in fits.items():
            own_part, own_body = (movement.shape for movement in self._pairs[demonstration])
            on_part.append(transfer_frame(fit.frame, own_part, part.canonical)[0])
            on_body.append(transfer_frame(fit.ideal_poses()[0] @ fit.frame, own_body, body.canonical)[0])
        directions, places = np.array([on_part, on_body])[..., :3, 2], np.array(on_part)[:, :3, 3]
        tilts = lengths(directions - unit(np.median(directions, 1, keepdims=True))).max(0)
        offsets = lengths(np.cross(places - np.median(places, 0), directions[0]))
        kinds = [(fit.kind == PRISMATIC, len(fit.strokes())) for fit in fits.values()]
        usual = Counter(kinds).most_common(1)[0][0]
        return {
            demonstration: fit
            for (demonstration, fit), kind, tilt, offset in zip(fits.items(), kinds, tilts, offsets)
            if kind == usual and tilt < radians and (fit.kind == PRISMATIC or offset < _SAME_PLACE * part.size)
        }


def find_joints(cast: Cast, part: str, bodies: list[str]) -> Joints:
    """The joints on which `part` moves in the demonstrations of a `cast`, each with one of the `bodies`."""
    candidates = {body: _Candidate(cast, part, body) for body in bodies}
    if whole := next(filter(None, (one.throughout() for one in candidates.values())), None):
        departures = [fit.departure for fit in whole.fits.values() if fit.departure]
        if not departures:
            return Joints(whole, is_free=False)
        words = (
            f"The {part}'s tracks leave its hinge by up to {1000 * max(departures):.0f} mm. "
            "Either they are off there, or it has no plain hinge."
        )
        if len(departures) > max(len(whole.fits) / 2, 1):  # what happens every time may be real
            return Joints(whole, is_free=False, doubts=(words,))
        return Joints(whole, is_free=False, advice=(words,))
    first, last = (next(filter(None, (one.thread(end) for one in candidates.values())), None) for end in (False, True))
    doubts = [
        f"The {part} turns on the {body} as on a joint, and the demonstrations do not agree on its axis, "
        "or on which way it goes and how often."
        for body, candidate in candidates.items()
        if candidate.is_disputed
    ]
    advice = [
        f"The {part} moves as on a joint with the {body}, and is taken for a free object. "
        f"If it has a joint, {_WITNESSES} demonstrations will show that."
        for body, candidate in candidates.items()
        if candidate.is_unproven
    ]
    return Joints(first, last, advice=tuple(advice), doubts=tuple(doubts))
