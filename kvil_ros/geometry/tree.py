"""The tree of coordinate frames that /tf and /tf_static describe."""

from bisect import bisect_left, insort
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from kvil_ros.geometry.rigid import interpolate, invert, pose_from_quaternion

MAX_EXTRAPOLATION = 0.02  # seconds for which the first or last sample of a moving link still counts


def seconds(stamp: Any) -> float:
    """A ROS stamp as a number."""
    return stamp.sec + 1e-9 * stamp.nanosec


@dataclass
class _Link:
    parent: str
    static: bool
    samples: list[tuple[float, ...]] = field(default_factory=list)  # time, position, quaternion

    def at(self, time: float) -> np.ndarray | None:
        if self.static:
            return pose_from_quaternion(self.samples[-1][1:4], self.samples[-1][4:])
        if not self.samples[0][0] - MAX_EXTRAPOLATION <= time <= self.samples[-1][0] + MAX_EXTRAPOLATION:
            return None
        after = bisect_left(self.samples, (time,))
        near = np.array(self.samples[max(after - 1, 0) : after + 1])
        return interpolate(near[:, 0], pose_from_quaternion(near[:, 1:4], near[:, 4:]), np.array([time]))[0]


class TransformTree:
    """Looks up poses between frames, interpolated in time. `history` is the seconds kept of moving links."""

    def __init__(self, history: float = np.inf) -> None:
        self._links: dict[str, _Link] = {}
        self._history = history

    def add(self, transforms: Iterable[Any], static: bool) -> None:
        """Take geometry_msgs/TransformStamped messages, live or from a bag. Invalid ones are ignored, as in tf2."""
        for message in transforms:
            shift, turn, stamp = message.transform.translation, message.transform.rotation, message.header.stamp
            sample = (seconds(stamp), shift.x, shift.y, shift.z, turn.x, turn.y, turn.z, turn.w)
            if not (abs(sum(q * q for q in sample[4:]) - 1) < 0.05 and abs(sum(sample[1:4])) < np.inf):
                continue
            parent, child = message.header.frame_id.lstrip("/"), message.child_frame_id.lstrip("/")
            link = self._links.get(child)
            if static or link is None or link.parent != parent or sample[0] < link.samples[-1][0] - self._history:
                link = self._links[child] = _Link(parent, static)
            insort(link.samples, sample)
            del link.samples[: bisect_left(link.samples, (sample[0] - self._history,))]

    def forget_motion(self) -> None:
        """Drop the moving links, as after a jump in time."""
        self._links = {child: link for child, link in self._links.items() if link.static}

    def _ancestry(self, frame: str) -> list[str]:
        chain = [frame.lstrip("/")]
        while chain[-1] in self._links and self._links[chain[-1]].parent not in chain:
            chain.append(self._links[chain[-1]].parent)
        return chain

    def root(self, frame: str) -> str:
        return self._ancestry(frame)[-1]

    def moves(self, frame: str) -> bool:
        """Whether any link between `frame` and its root is not static."""
        return not all(self._links[child].static for child in self._ancestry(frame)[:-1])

    def lookup(self, target: str, source: str, time: float) -> np.ndarray | None:
        """The (4, 4) transform from `source` to `target` coordinates, or None if it is unknown at that time."""
        chains = self._ancestry(target), self._ancestry(source)
        common = next((frame for frame in chains[1] if frame in chains[0]), None)
        if common is None:
            return None
        to_common = [np.eye(4), np.eye(4)]
        for side, chain in enumerate(chains):
            for child in chain[: chain.index(common)]:
                pose = self._links[child].at(time)
                if pose is None:
                    return None
                to_common[side] = pose @ to_common[side]
        return invert(to_common[0]) @ to_common[1]
