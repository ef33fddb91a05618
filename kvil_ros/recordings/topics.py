"""Finding a camera's topics. Encodings tell colour from depth, and names which belong together."""

import re
from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass

from kvil_ros.common.errors import KvilError
from kvil_ros.recordings.codecs import is_depth_encoding

IMAGE_TYPES = ("sensor_msgs/msg/Image", "sensor_msgs/msg/CompressedImage")
INFO_TYPE = "sensor_msgs/msg/CameraInfo"
# The beginning of a stream's topics in a bag from RealSense's Viewer or SDK.
VIEWER_STREAM = re.compile(r"/(?P<device>device_\d+)/sensor_\d+/(?P<kind>[A-Za-z]+)_\d+(?=/)")
_NOT_A_VIEW = re.compile(r"(^|[/_])(ir|infra\d?|infrared|confidence|disparity|overlay|mask|rgb_to_depth)([/_]|$)")
_REGISTERED = re.compile(r"aligned_depth_to_color|registered|depth_to_rgb|/rgbd/depth/")
# Words that say what an image shows, and not which camera took it.
_STREAM_WORDS = frozenset(
    [
        "color",
        "colour",
        "rgb",
        "rgbd",
        "gray",
        "mono",
        "depth",
        "stereo",
        "image",
        "images",
        "raw",
        "rect",
        "aligned",
        "registered",
        "to",
        "sw",
        "hw",
    ]
)


@dataclass(frozen=True)
class CameraTopics:
    """The names of one camera's topics."""

    color: str
    depth: str
    color_info: str
    depth_info: str = ""


def named_registered(topic: str) -> bool:
    """Whether its name says that the depth is in the colour camera's frame."""
    return bool(_REGISTERED.search(topic))


def named_rectified(topic: str) -> bool:
    """RealSense's `rect_raw` images are as their CameraInfo says, which for a D405's colour is distorted."""
    return bool(re.search(r"[/_]rect(?!_raw)([/_]|$)", topic))


def is_view(topic: str) -> bool:
    """Whether it may be a colour or a depth image. Infrared, say, has depth's encoding."""
    return not _NOT_A_VIEW.search(topic.lower())


def _parts(topic: str) -> list[str]:
    if stream := VIEWER_STREAM.match(topic):
        return [stream["device"], stream["kind"].lower(), "camera_info" if topic.endswith("camera_info") else "image"]
    return re.sub(r"/compressed(Depth)?$", "", topic).strip("/").split("/")


def named_depth(topic: str) -> bool:
    """A guess, for a topic whose encoding is not known."""
    return any("depth" in part for part in _parts(topic)[-2:])


def camera_of(topic: str) -> str:
    """The topic without the words for its stream: /left_wrist for /left_wrist/color/image_raw or /left_wrist_rgb."""
    parts = [part.split("_") for part in _parts(topic)]
    if len(parts) > 1 and (parts[-1][0] == "image" or _STREAM_WORDS.issuperset(parts[-2])):
        parts.pop()
    for words in parts:
        while words and words[-1] in _STREAM_WORDS:
            words.pop()
    return "/" + "/".join("_".join(words) for words in parts if words)


def _further_words(color: str, camera: str) -> int | None:
    """How many words a colour topic has beyond those of a depth topic's camera, or None if it lacks any of them."""
    own, needed = (
        Counter(w for w in re.findall(r"[^/_]+", name) if w not in _STREAM_WORDS) for name in (camera_of(color), camera)
    )
    return (own - needed).total() if own >= needed else None


def info_topic(image: str, infos: Collection[str]) -> str:
    """The CameraInfo topic that belongs to an image topic, or ""."""
    parts = _parts(image)
    spellings = ([*parts, "camera_info"], [*parts[:-1], "camera_info"], [*parts[:-1], f"{parts[-1]}_camera_info"])
    return next((info for wanted in spellings for info in infos if _parts(info) == wanted), "")


def _one_camera(colors: list[str], depths: list[str], wanted: str) -> tuple[list[str], list[str]]:
    """Its colour and depth topics. A colour topic belongs to the camera whose name is nearest to its own."""
    names, owned = sorted({camera_of(topic) for topic in depths}), dict[str, list[str]]()
    for color in colors:
        further = {name: count for name in names if (count := _further_words(color, name)) is not None}
        if further:
            owned.setdefault(min(further, key=further.__getitem__), []).append(color)
    cameras = sorted(owned)
    if not cameras and not wanted:
        if len({camera_of(topic) for topic in colors}) > 1 or len(names) > 1:
            raise KvilError(f"cannot tell which colour and depth topics belong together: {', '.join(colors + depths)}")
        return colors, depths
    chosen = [camera for camera in cameras if wanted and camera.strip("/") == wanted.strip("/")]
    chosen = chosen or [camera for camera in cameras if not wanted or f"/{wanted.strip('/')}/" in f"{camera}/"]
    if len(chosen) != 1:
        problem = "several cameras" if chosen else f"no camera {wanted!r}"
        raise KvilError(f"{problem}; choose one with --camera: {', '.join(cameras) or 'none found'}")
    own = sorted(owned[chosen[0]], key=lambda color: _further_words(color, chosen[0]) or 0)
    return own, [topic for topic in depths if camera_of(topic) == chosen[0]]


def find_camera(
    encodings: Mapping[str, str],
    infos: Collection[str],
    wanted: str = "",
    empty: Collection[str] = (),
    calibrated: bool = False,
) -> CameraTopics:
    """Choose among image topics, given with their encodings.

    `wanted` is a camera's namespace or a part of it, and `empty` are topics whose images have no pixels. A camera that
    is `calibrated` by other means needs no CameraInfo.
    """
    views = {topic: encodings[topic] for topic in sorted(encodings) if is_view(topic)}
    # A CompressedImage's format need not name the encoding.
    depths = [t for t, e in views.items() if is_depth_encoding(e) or ("depth" in _parts(t)[-2:] and e.isalpha())]
    colors = [topic for topic in views if topic not in depths and "depth" not in _parts(topic)[-2:]]
    listed = ", ".join([*(f"{t} ({encodings[t]})" for t in sorted(encodings)), *(f"{t} (empty)" for t in empty)])
    listed = f"image topics: {listed or 'none'}"
    if not depths:
        raise KvilError(f"no depth: no image topic has a depth encoding ({listed})")
    if not infos and not calibrated:
        raise KvilError(f"no calibration: no camera_info topic goes with the images; give --intrinsics ({listed})")
    if not colors:
        raise KvilError(f"no colour images ({listed})")
    colors, depths = _one_camera(colors, depths, wanted)
    camera = camera_of(depths[0])

    def color_rank(topic: str) -> tuple[object, ...]:
        grey, further = views[topic].startswith(("mono", "8UC1")), _further_words(topic, camera) or 0
        return (
            not info_topic(topic, infos),
            grey,
            further,
            "right" in topic,
            "compressed" in topic,
            not named_rectified(topic),
        )

    def depth_rank(topic: str) -> tuple[object, ...]:
        lossy = "jpeg" in views[topic] or not is_depth_encoding(views[topic])
        return lossy, not named_registered(topic), "compressed" in topic, topic.endswith("/compressed")

    color, depth = min(colors, key=color_rank), min(depths, key=depth_rank)
    color_info, depth_info = info_topic(color, infos), info_topic(depth, infos)
    if not (color_info or calibrated or (depth_info and named_registered(depth))):
        raise KvilError(f"no calibration for {color}: no camera_info beside it (found: {', '.join(sorted(infos))})")
    return CameraTopics(color, depth, color_info or depth_info, depth_info)
