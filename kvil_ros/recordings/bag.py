"""A ROS 1 or ROS 2 bag as a recording."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from kvil_ros.common.errors import KvilError
from kvil_ros.documents.plausibility import check_links, poses_in_metres
from kvil_ros.recordings.assembly import Assembler
from kvil_ros.recordings.bag_index import BagIndex, StoredImage
from kvil_ros.recordings.frame import Frame, Recording
from kvil_ros.recordings.overrides import Overrides
from kvil_ros.recordings.pairing import pair_times
from kvil_ros.recordings.topics import find_camera

_OTHER_CLOCK = 1.0  # seconds by which two sources' stamps may lag differently, through latency alone


def _stamps(images: list[StoredImage]) -> np.ndarray | None:
    """The images' stamps with single unset ones filled in, or None if the driver does not set them."""
    stamps, received = np.array([image[:2] for image in images]).T
    known = stamps > 0
    if known.mean() < 0.5 or len(np.unique(stamps)) < len(stamps) / 2:
        return None
    return np.where(known, stamps, received + np.median((stamps - received)[known]))


class BagRecording(Recording):
    """`is_plain` says whether its camera's messages, as they are, would tell a node all that was found here."""

    def __init__(self, path: Path, files: list[Path], camera: str, overrides: Overrides) -> None:
        super().__init__(path)
        index = BagIndex(files)
        if index.cut_off and len(index.images) < 2:
            raise KvilError("damaged: it is cut off before its first whole frame")
        empty = [topic for topic in index.empty if topic not in index.encodings]
        self.topics = topics = find_camera(index.encodings, index.infos, camera, empty, bool(overrides.intrinsics))
        color, depth = index.images[topics.color], index.images[topics.depth]
        self.is_plain = not (index.ros1 or color[0].part or depth[0].part) and overrides == Overrides()
        self._assembler = Assembler(topics, index.tree, self.warn, overrides, index.depth_unit(topics.depth))
        self._assembler.infos = index.infos
        self._pairs, self.times = self._paired(color, depth)
        paired = len(self._pairs)
        self._poses = self._read_poses(index)
        self._probe()

        for name in index.cut_off:
            self.warn(f"{name} is cut off, as by a killed recorder; reading the {paired} intact frames")
        for topic in (topic for topic in (topics.color, topics.depth) if topic in index.empty):
            self.warn(f"skipping {index.empty[topic]} empty image(s) on {topic}")
        if paired < 0.9 * min(len(color), len(depth)):
            self.warn(f"only {paired} of {len(color)} colour and {len(depth)} depth images have a partner in time")
        self.facts = {
            "files": ", ".join(file.name for file in files),
            "colour": f"{topics.color} ({index.encodings[topics.color]}, {len(color)} images)",
            "depth": f"{topics.depth} ({index.encodings[topics.depth]}, {len(depth)} images)",
            "calibration": "--intrinsics" if overrides.intrinsics else topics.color_info,
        }

    def _paired(
        self, color: list[StoredImage], depth: list[StoredImage]
    ) -> tuple[list[tuple[StoredImage, StoredImage]], list[float]]:
        """The pairs and their times: by the stamps if those will do, and otherwise by the recorder's clock."""
        first, second = _stamps(color), _stamps(depth)
        if first is None or second is None:
            problem = "the images' stamps are not set"
        elif min(np.diff(first).min(initial=0), np.diff(second).min(initial=0)) < -1:
            problem = "the images' stamps jump backwards"
        elif pairs := pair_times(first.tolist(), second.tolist()):
            return [(color[c], depth[d]) for c, d in pairs], [float(first[c]) for c, _ in pairs]
        else:
            problem = "colour and depth are stamped by different clocks"
        pairs = pair_times(*([image.received for image in images] for images in (color, depth)))
        if not pairs:
            raise KvilError(f"no image on {self.topics.depth} was taken at the same time as one on {self.topics.color}")
        self.warn(f"{problem}; using the times at which they were recorded")
        return [(color[c], depth[d]) for c, d in pairs], [color[c].received for c, _ in pairs]

    def _read_poses(self, index: BagIndex) -> np.ndarray | None:
        """From TF, if it carries the camera. Frames from before or after its transforms are dropped."""
        tree, optical = index.tree, self._pairs[0][0].message().header.frame_id
        if (root := tree.carrier(optical)) is None:
            return None
        for child, parents in tree.second_parents(optical).items():
            self.warn(f"TF gives {child} the parents {' and '.join(parents)}; the poses are in {root}")
        check_links(*tree.longest_link(root, optical))
        times = np.array(self.times)
        lag = np.median([color.received for color, _ in self._pairs] - times) - np.median(index.transform_lags)
        poses = [tree.lookup(root, optical, time) for time in times]
        if abs(lag) > _OTHER_CLOCK:
            shifted = [tree.lookup(root, optical, time + lag) for time in times]
            # Transforms that are stamped ahead on purpose, or a slow recorder, leave the stamps right.
            if sum(pose is None for pose in shifted) < sum(pose is None for pose in poses):
                self.warn(f"the camera's clock is {lag:.1f} s behind TF's; poses are matched by the recorder's clock")
                poses = shifted
        posed = [pose is not None for pose in poses]
        if not any(posed):
            raise KvilError(f"TF moves {optical} in {root}, but none of its stamps is from the time of the images")
        if not all(posed):
            self.warn(f"skipping {posed.count(False)} of {len(posed)} frames, for which TF has no pose of {optical}")
        self._pairs = [pair for pair, kept in zip(self._pairs, posed) if kept]
        self.times = times[posed].tolist()
        return poses_in_metres(np.array([pose for pose in poses if pose is not None]), "TF", self.warn)

    def _read(self, index: int) -> Frame:
        frame = self._assembler.frame(self.times[index], *(image.message() for image in self._pairs[index]))
        return frame if self._poses is None else replace(frame, camera_to_world=self._poses[index])
