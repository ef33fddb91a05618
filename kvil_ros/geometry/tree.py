"""The tree of coordinate frames that /tf and /tf_static describe.

Unlike tf2, it remembers a frame's other parents. A hand-eye calibration, or a camera's own odometry, often gives a
frame a second one, and tf2 then keeps whichever was published last.
"""

from bisect import bisect_left, insort
from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from kvil_ros.geometry.rigid import interpolate, invert, pose_from_quaternion

MAX_EXTRAPOLATION = 0.02  # seconds for which the first or last sample of a moving link still counts
_SLOWEST_ARM = 0.08  # seconds between an arm's transforms; a link that comes more seldom and never changes is a mount
_ESTIMATES = ("odom", "map")  # REP 105's frames, which drift or jump


def seconds(stamp: Any) -> float:
    """A ROS stamp as a number."""
    return stamp.sec + 1e-9 * stamp.nanosec


@dataclass(eq=False)
class _Link:
    parent: str
    child: str
    static: bool
    samples: list[tuple[float, ...]] = field(default_factory=list)  # time, position, quaternion
    changed: bool = False

    def _is_held(self, time: float, complete: bool) -> bool:
        """Whether a link on /tf that never changes still counts."""
        first, last = self.samples[0][0], self.samples[-1][0]
        period = (last - first) / max(len(self.samples) - 1, 1)
        return not self.changed and (complete or (period > _SLOWEST_ARM and first <= time <= last + 2.5 * period))

    def at(self, time: float, complete: bool) -> np.ndarray | None:
        if self.static or self._is_held(time, complete):
            return pose_from_quaternion(self.samples[-1][1:4], self.samples[-1][4:])
        if not self.samples[0][0] - MAX_EXTRAPOLATION <= time <= self.samples[-1][0] + MAX_EXTRAPOLATION:
            return None
        after = bisect_left(self.samples, (time,))
        near = np.array(self.samples[max(after - 1, 0) : after + 1])
        return interpolate(near[:, 0], pose_from_quaternion(near[:, 1:4], near[:, 4:]), np.array([time]))[0]


class TransformTree:
    """Looks up poses between frames, interpolated in time.

    `history` is the seconds kept of moving links. Without a limit, the tree is taken to hold a whole recording, in
    which a link that never changes counts at any time.
    """

    def __init__(self, history: float = np.inf) -> None:
        self._parents: dict[str, dict[str, _Link]] = {}  # per child, the one that was published last comes last
        self._history = history

    def add(self, transforms: Iterable[Any], static: bool) -> None:
        """Take geometry_msgs/TransformStamped messages, live or from a bag."""
        for message in transforms:
            time = None if static else seconds(message.header.stamp)
            self.link(message.header.frame_id, message.child_frame_id, message.transform, time)

    def link(self, parent: str, child: str, transform: Any, time: float | None = None) -> None:
        """Take a geometry_msgs/Transform, which is static without a time. An invalid one is ignored, as in tf2."""
        shift, turn, static = transform.translation, transform.rotation, time is None
        sample = (time or 0.0, shift.x, shift.y, shift.z, turn.x, turn.y, turn.z, turn.w)
        if not (abs(sum(q * q for q in sample[4:]) - 1) < 0.05 and abs(sum(sample[1:4])) < np.inf):
            return
        parent, child = parent.lstrip("/"), child.lstrip("/")
        parents = self._parents.setdefault(child, {})
        link = parents.pop(parent, None)
        if static or link is None or link.static or sample[0] < link.samples[-1][0] - self._history:
            link = _Link(parent, child, static)
        parents[parent] = link
        link.changed |= bool(link.samples) and link.samples[-1][1:] != sample[1:]
        insort(link.samples, sample)
        del link.samples[: bisect_left(link.samples, (sample[0] - self._history,))]

    def forget_motion(self) -> None:
        """Drop the moving links, as after a jump in time."""
        for child, links in self._parents.items():
            self._parents[child] = {parent: link for parent, link in links.items() if link.static}

    def _path(self, target: str, source: str) -> list[_Link] | None:
        """The fewest links from `source` to `target`. A former parent is used only where there is no other way."""
        for kept in (slice(-1, None), slice(None)):
            neighbours: dict[str, list[tuple[str, _Link]]] = {}
            for link in (link for links in self._parents.values() for link in list(links.values())[kept]):
                neighbours.setdefault(link.child, []).append((link.parent, link))
                neighbours.setdefault(link.parent, []).append((link.child, link))
            paths, waiting = {source: list[_Link]()}, deque([source])
            while waiting and target not in paths:
                frame = waiting.popleft()
                for other, link in neighbours.get(frame, []):
                    if other not in paths:
                        paths[other] = [*paths[frame], link]
                        waiting.append(other)
            if target in paths:
                return paths[target]
        return None

    def connects(self, first: str, second: str) -> bool:
        """Whether links lead from one frame to the other, at whatever time."""
        return self._path(first.lstrip("/"), second.lstrip("/")) is not None

    def _chains(self, frame: str, below: tuple[str, ...] = ()) -> list[list[_Link]]:
        """Every way up from a frame to one that has no parent."""
        links = [link for link in self._parents.get(frame, {}).values() if link.parent not in (frame, *below)]
        return [[link, *rest] for link in links for rest in self._chains(link.parent, (frame, *below))] or [[]]

    def root_of(self, frame: str) -> str:
        """The topmost frame above this one, or itself."""
        chain = self._chains(frame.lstrip("/"))[-1]
        return chain[-1].parent if chain else frame.lstrip("/")

    def carrier(self, frame: str) -> str | None:
        """The root above a frame, if a link between them comes on /tf. An arm goes before a camera's own odometry."""
        chains = [chain for chain in self._chains(frame.lstrip("/")) if not all(link.static for link in chain)]
        chains.sort(key=lambda chain: (not any(link.changed for link in chain), chain[-1].parent in _ESTIMATES))
        return chains[0][-1].parent if chains else None

    def second_parents(self, frame: str) -> dict[str, list[str]]:
        """The frames above this one, itself included, that have several parents."""
        children = {link.child for chain in self._chains(frame.lstrip("/")) for link in chain}
        return {child: sorted(self._parents[child]) for child in sorted(children) if len(self._parents[child]) > 1}

    def longest_link(self, root: str, frame: str) -> tuple[float, str]:
        """Its length and its child. That to the root does not count, since a world's origin may be anywhere."""
        links = (self._path(root, frame.lstrip("/")) or [])[:-1]
        return max(((float(np.linalg.norm(link.samples[-1][1:4])), link.child) for link in links), default=(0.0, ""))

    def lookup(self, target: str, source: str, time: float, rigid: bool = False) -> np.ndarray | None:
        """The (4, 4) transform from `source` to `target` coordinates, or None if it is unknown at that time.

        Between frames that are known to be `rigid`, a link that never changes counts at any time.
        """
        frame, pose = source.lstrip("/"), np.eye(4)
        if (path := self._path(target.lstrip("/"), frame)) is None:
            return None
        for link in path:
            if (step := link.at(time, rigid or np.isinf(self._history))) is None:
                return None
            frame, pose = (link.parent, step @ pose) if link.child == frame else (link.child, invert(step) @ pose)
        return pose
