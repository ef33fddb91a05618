"""Bags with the traits of real drivers and recorders."""

from dataclasses import replace

import cv2
import numpy as np
import pytest
from rosbags import rosbag1
from support.bags import CAMERA, START, Bag, frame, indices

from kvil_ros import KvilError, open_recording
from kvil_ros.geometry.rigid import pose_from
from kvil_ros.recordings.bag_index import RGBD_TYPE
from kvil_ros.recordings.bag_writer import REALSENSE
from kvil_ros.recordings.topics import CameraTopics, find_camera

ALL = list(range(10))


def opened(bag, tmp_path, **options):
    return open_recording(bag.write(tmp_path / "bag"), **options)


@pytest.mark.parametrize("first", [replace(CAMERA, fx=0.0), replace(CAMERA, fx=1.0, fy=1.0, cx=0.0, cy=0.0)])
def test_a_first_calibration_that_is_empty_or_a_placeholder_is_passed_over(tmp_path, first):
    bag = Bag()
    bag.info(REALSENSE.color_info, first)
    assert opened(bag.clip(), tmp_path)[0].camera == CAMERA


def test_a_calibration_only_in_p_or_only_beside_the_aligned_depth(tmp_path):
    bag = Bag().clip()
    bag.messages[0][2].k[:] = 0
    assert opened(bag, tmp_path)[0].camera == CAMERA
    bag.messages[0][2].p[:] = 0
    with pytest.raises(KvilError, match=f"{REALSENSE.color_info}: no calibration"):
        open_recording(bag.write(tmp_path / "none"))
    assert open_recording(tmp_path / "none", intrinsics="60,61,31,24.5")[0].camera == CAMERA
    bag.info(REALSENSE.depth_info)
    assert open_recording(bag.write(tmp_path / "aligned"))[0].camera == CAMERA


@pytest.mark.parametrize("useless", [b"", cv2.imencode(".jpg", frame(0).color[..., 0])[1].tobytes()])
def test_the_useful_transport_is_taken(tmp_path, useless):
    bag = Bag().clip(depth=[])
    for index in ALL:
        png = bytes(12) + cv2.imencode(".png", np.rint(1000 * frame(index).depth).astype("u2"))[1].tobytes()
        for name, kind, data in (
            ("compressed", "jpeg compressed ", useless),
            ("compressedDepth", "compressedDepth", png),
        ):
            fields = bag.header(frame(index).time), f"16UC1; {kind}", np.frombuffer(data, np.uint8)
            bag.messages.append(
                (f"{REALSENSE.depth}/{name}", frame(index).time, bag.new("sensor_msgs/CompressedImage", *fields))
            )
    assert indices(opened(bag, tmp_path)) == ALL


def test_an_unknown_encoding_names_its_topic(tmp_path):
    bag = Bag().clip(color=[])
    bag.image(REALSENSE.color, START, "nv24", frame(0).color)
    with pytest.raises(KvilError, match=f"{REALSENSE.color}: unknown colour encoding"):
        opened(bag, tmp_path)


def wrist(first=0.0, clock=0.0, mount=0.1):
    """The camera advances 0.3 m a second, and its stamps are `clock` seconds behind."""
    bag = Bag().clip(stamp=lambda _, time: time - clock)
    bag.link("/tf", START, "wrist", "color", pose_from(None, (0, 0, mount)))  # once, though it is not static
    for time in np.arange(first, 0.4, 0.01):
        bag.link("/tf", START + time, "base", "wrist", pose_from(None, (0.3 * time, 0, 0)))
    return bag


@pytest.mark.parametrize(
    ("options", "frames", "warning"),
    [({}, ALL, None), ({"first": 0.09}, ALL[3:], "no pose of color"), ({"clock": 1e8}, ALL, "clock")],
)
def test_poses_survive_late_transforms_and_another_clock(tmp_path, options, frames, warning):
    recording = opened(wrist(**options), tmp_path)
    assert indices(recording) == frames and [warning in text for text in recording.warnings] == [True] * bool(warning)
    np.testing.assert_allclose(
        [f.camera_to_world[:3, 3] for f in recording], [(0.01 * n, 0, 0.1) for n in frames], atol=1e-4
    )


def test_a_cameras_own_odometry_does_not_replace_the_arm(tmp_path):
    bag = wrist()
    for time in (0.0, 0.2, 0.5):
        bag.link("/tf", START + time, "odom", "color", pose_from(None, (0, time, 0)))
    recording = opened(bag, tmp_path)
    np.testing.assert_allclose(recording[5].camera_to_world[:3, 3], (0.05, 0, 0.1), atol=1e-4)
    assert "the parents odom and wrist" in recording.warnings[0]


def test_transforms_that_cannot_be_used_are_refused_with_their_cause(tmp_path):
    with pytest.raises(KvilError, match="color 100 m from its parent"):
        opened(wrist(mount=100), tmp_path)
    with pytest.raises(KvilError, match="none of its stamps is from the time of the images"):
        open_recording(wrist(first=0.37).write(tmp_path / "late"))


def test_a_d405s_colour_and_aligned_depth_are_undistorted_alike(tmp_path):
    bag, topics = Bag(), replace(REALSENSE, color=REALSENSE.color.replace("image_raw", "image_rect_raw"))
    near = np.indices((48, 64)).sum(0) // 8 % 2
    for info in (topics.color_info, topics.depth_info):
        bag.info(info, distortion=(-0.4, 0.0, 0.0, 0.0, 0.0))
    bag.image(topics.color, START, "mono8", (255 * near).astype(np.uint8))
    bag.image(topics.depth, START, "16UC1", (500 - 100 * near).astype(np.uint16))
    read = opened(bag, tmp_path)[0]
    assert ((read.color[..., 0] > 127) == (read.depth < 0.45)).mean() > 0.97 > ((read.depth < 0.45) == near).mean()


def test_rgbd_messages(tmp_path):
    parts, bag = [message for _, _, message in Bag().clip().messages], Bag()
    for index in ALL:
        fields = parts[1].header, parts[0], parts[0], *parts[1 + 2 * index : 3 + 2 * index]
        bag.messages.append(("/camera/camera/rgbd", frame(index).time, bag.store.types[RGBD_TYPE](*fields)))
    assert indices(opened(bag, tmp_path)) == ALL


@pytest.mark.parametrize("unit_in_images", [False, True])
def test_the_realsense_viewers_bags(tmp_path, unit_in_images):
    """A wall at 0.5 m with a step in it, from a depth camera that is 50 mm to the right of the colour camera."""
    bag, far, seen = Bag(ros1=True), "/device_0/sensor_0/Depth_0", "/device_0/sensor_1/Color_0"
    for stream, shift in ((far, 0.0), (seen, 0.05)):
        bag.info(f"{stream}/info/camera_info", model="Inverse Brown Conrady")
        bag.link("", START, "", "", pose_from(None, (shift, 0, 0)))
        bag.messages[-1] = (f"{stream}/tf/0", START, bag.messages[-1][2].transforms[0].transform)
    unit = bag.new("std_msgs/Float32", 0.001 if unit_in_images else 0.0001)
    bag.messages.append(("/device_0/sensor_0/option/Depth Units/value", START, unit))
    bag.image(f"{seen}/image/data", START, "rgb8", frame(0).color, frame_id="0")
    counts = np.tile(np.where(np.arange(64) < 30, 5000, 5200).astype(np.uint16), (48, 1))
    bag.image(f"{far}/image/data", START, "mono16", counts, frame_id="0")
    bag.image("/device_0/sensor_0/Infrared_1/image/data", START, "16UC1", 0 * counts, frame_id="0")
    with rosbag1.Writer(tmp_path / "a.bag") as writer:
        for topic, _, message in bag.messages:
            tail = np.float32(0.0001).tobytes() * (unit_in_images and topic.endswith("data"))
            data = bytes(bag.store.serialize_ros1(message, message.__msgtype__)) + tail
            writer.write(writer.add_connection(topic, message.__msgtype__, typestore=bag.store), 1, data)
    np.testing.assert_allclose(
        open_recording(tmp_path / "a.bag")[0].depth[24, [10, 34, 37]], (0.5, 0.5, 0.52), atol=1e-4
    )


@pytest.mark.parametrize(
    ("color", "depth"),
    [
        ("/camera/{}_wrist/color/image_raw", "/camera/{}_wrist/depth/image_rect_raw"),
        ("/camera/{}/color/image_raw", "/camera/{}/aligned_depth_to_color/image_raw"),
        ("/{}_depth_camera/image_raw", "/{}_depth_camera/depth/image_raw"),
        ("/spot/camera/{}/image", "/spot/depth/{}/image"),
        ("/{}/oak/rgb/image_raw", "/{}/oak/stereo/image_raw"),
    ],
)
def test_each_cameras_colour_goes_with_its_own_depth(color, depth):
    encodings = {t.format(side): e for side in ("left", "right") for t, e in ((color, "bgr8"), (depth, "16UC1"))}
    infos = {topic.rpartition("/")[0] + "/camera_info" for topic in encodings}
    with pytest.raises(KvilError, match="several cameras") as caught:
        find_camera(encodings, infos)
    for side, name in zip(("left", "right"), str(caught.value).partition("--camera: ")[2].split(", "), strict=True):
        own = [topic.format(side) for topic in (color, depth)]
        assert find_camera(encodings, infos, name) == CameraTopics(
            *own, *(t.rpartition("/")[0] + "/camera_info" for t in own)
        )
