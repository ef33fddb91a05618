"""Finding a camera's topics by their names and encodings."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass

from kvil_ros.errors import KvilError
from kvil_ros.recordings.codecs import is_depth_encoding

IMAGE_TYPES = ("sensor_msgs/msg/Image", "sensor_msgs/msg/CompressedImage")
INFO_TYPE = "sensor_msgs/msg/CameraInfo"
_NOT_A_VIEW = re.compile(r"(^|[/_])(ir|infra\d?|infrared|confidence|disparity|overlay|mask|rgb_to_depth)([/_]|$)")
_REGISTERED = re.compile(r"aligned_depth_to_color|registered|depth_to_rgb")
_STREAM = re.compile(r"depth|^(colou?r|rgb|left|right|stereo|image)")


@dataclass(frozen=True)
class CameraTopics:
    color: str
    depth: str
    color_info: str
    depth_info: str = ""


def named_registered(topic: str) -> bool:
    return bool(_REGISTERED.search(topic))


def named_rectified(topic: str) -> bool:
    return bool(re.search(r"[/_]rect([/_]|$)", topic))


def _parts(topic: str) -> list[str]:
    return re.sub(r"/compressed(Depth)?$", "", topic).strip("/").split("/")


def camera_of(topic: str) -> str:
    """The namespace in front of the stream's name: /wrist for /wrist/color/image_raw."""
    parts = _parts(topic)[:-1]
    while parts and (_STREAM.search(parts[-1]) or parts[-1] in ("rect", "raw")):
        parts.pop()
    return "/" + "/".join(parts)


def info_topic(image: str, infos: Collection[str]) -> str:
    """The CameraInfo topic that belongs to an image topic, or ""."""
    parts = _parts(image)
    spellings = ([*parts, "camera_info"], [*parts[:-1], "camera_info"], [*parts[:-1], f"{parts[-1]}_camera_info"])
    return next((info for wanted in spellings for info in infos if _parts(info) == wanted), "")


def find_camera(encodings: Mapping[str, str], infos: Collection[str], wanted: str = "") -> CameraTopics:
    """Choose among image topics, given with their encodings. `wanted` is a camera's namespace or a part of it."""
    views = {topic: encoding for topic, encoding in encodings.items() if not _NOT_A_VIEW.search(topic)}
    depths = [
        topic for topic, encoding in views.items() if is_depth_encoding(encoding) or "depth" in _parts(topic)[-2:]
    ]
    colors = [topic for topic in views if topic not in depths]
    listed = ", ".join(sorted(encodings)) or "none"
    if not depths:
        raise KvilError(f"no depth: no image topic has a depth encoding (image topics: {listed})")
    if not infos:
        raise KvilError(f"no calibration: no camera_info topic goes with the images (image topics: {listed})")
    if not colors:
        raise KvilError(f"no colour images (image topics: {listed})")

    cameras = sorted({camera_of(topic) for topic in depths} & {camera_of(topic) for topic in colors})
    if cameras or wanted:
        chosen = [c for c in cameras if c.strip("/") == wanted.strip("/")] if wanted else []
        chosen = chosen or [c for c in cameras if not wanted or f"/{wanted.strip('/')}/" in f"{c}/"]
        if len(chosen) != 1:
            problem = "several cameras" if chosen else f"no camera {wanted!r}"
            raise KvilError(f"{problem}; choose one with --camera: {', '.join(cameras) or 'none found'}")
        colors, depths = ([t for t in topics if camera_of(t) == chosen[0]] for topics in (colors, depths))
    elif len({camera_of(topic) for topic in colors}) > 1 or len({camera_of(topic) for topic in depths}) > 1:
        raise KvilError(f"cannot tell which colour and depth topics belong together: {listed}")

    def color_rank(topic: str) -> tuple[object, ...]:
        grey = views[topic].startswith(("mono", "8UC1"))
        return not info_topic(topic, infos), grey, "right" in topic, "compressed" in topic, not named_rectified(topic)

    color = min(sorted(colors), key=color_rank)
    depth = min(
        sorted(depths), key=lambda t: (not is_depth_encoding(views[t]), not named_registered(t), "compressed" in t)
    )
    color_info, depth_info = info_topic(color, infos), info_topic(depth, infos)
    if not color_info and not (depth_info and named_registered(depth)):
        raise KvilError(f"no calibration for {color}: no camera_info beside it (found: {', '.join(sorted(infos))})")
    return CameraTopics(color, depth, color_info or depth_info, depth_info)
