"""Perception and the doctor beside camera drivers of several kinds."""

import os
import signal
import subprocess
import sys
from contextlib import closing, contextmanager
from pathlib import Path

import numpy as np
import pytest
from geometry_msgs.msg import PointStamped, WrenchStamped
from rcl_interfaces.msg import Log
from scipy.spatial import KDTree
from sensor_msgs.msg import CompressedImage, Image, PointCloud2
from std_msgs.msg import Header
from support import bags, camera_driver
from support.ros import finish, kvil_process, running, specs

from kvil_ros import msg
from kvil_ros.geometry.fit import lengths
from kvil_ros.recordings.codecs import decode_color
from kvil_ros.ros.nodes.perception.displays import cloud_message
from kvil_ros.ros.plumbing.config import config_folder
from kvil_ros.ros.plumbing.messages import observation_of
from kvil_ros.ros.plumbing.qos import LATCHED
from kvil_ros.sim.in_gripper import HeldTrial


@contextmanager
def driver(*traits):
    profile = (
        {"FASTRTPS_DEFAULT_PROFILES_FILE": str(config_folder() / "fastdds_images.xml")}
        if "best_effort" in traits
        else {}
    )
    process = subprocess.Popen([sys.executable, Path(camera_driver.__file__), *traits], env=os.environ | profile)
    try:
        yield
    finally:
        process.kill()
        process.wait()


@pytest.mark.parametrize("delivery", ["reliable", "best_effort"])
def test_full_size_images_from_a_wrist_camera_arrive_in_the_base_frame(tmp_path, delivery):
    with (
        running(
            tmp_path, specs("robot", ["perception"], model="demo", objects="cup,kettle", camera="azure_kinect")
        ) as (runner, probe),
        driver(delivery),
    ):
        seen, overlays = probe.listen(msg.Observation, "kvil/observation"), probe.listen(Image, "kvil/overlay")
        clouds, snapshots = probe.listen(PointCloud2, "kvil/cloud"), probe.listen(CompressedImage, "kvil/snapshot")
        probe.wait(lambda: len(seen) > 30)
        runner.processes["perception"].send_signal(signal.SIGSTOP)  # so that it falls behind on any computer
        probe.pause(1.0)
        runner.processes["perception"].send_signal(signal.SIGCONT)
        before = len(seen)
        probe.wait(lambda: len(seen) > before + 30 and overlays and clouds and snapshots)
    assert decode_color(snapshots[-1]).shape == (480, 640, 3) and len(snapshots) < len(overlays)
    assert clouds[-1].header.frame_id == overlays[-1].header.frame_id and 10_000 < clouds[-1].width <= 40_000
    assert (overlays[-1].width, overlays[-1].height) == (640, 480) and seen[-1].header.frame_id == "base_link"
    truth = HeldTrial("pour", 0).true_points()["cup"].mean(0)
    for observation in map(observation_of, seen[-10:]):
        assert lengths(observation.points["cup"].mean(0) - truth - camera_driver.sway(observation.time)) < 0.012
    # With a queue, every frame that it has missed would be answered, and late.
    assert np.diff([observation_of(message).time for message in seen]).max() > 0.5


@pytest.mark.long
def test_a_camera_that_hangs_upside_down_sees_the_same(tmp_path):
    nodes = specs("robot", ["perception"], model="demo", objects="cup,kettle", camera="azure_kinect")
    with running(tmp_path, nodes) as (_, probe), driver("reliable", "upside_down"):
        seen = probe.listen(msg.Observation, "kvil/observation")
        probe.wait(lambda: len(seen) > 20 and len(seen[-1].objects) == 2)
    observation, truth = observation_of(seen[-1]), HeldTrial("pour", 0).true_points()
    for name, points in observation.points.items():
        assert KDTree(truth[name] + camera_driver.sway(observation.time)).query(points)[0].mean() < 0.01


def test_the_cloud_has_each_pixels_place_and_its_colour_as_rviz_reads_them():
    frame = bags.frame(3)
    frame.depth[0, 0] = 0
    cloud = cloud_message(frame, Header())
    offsets = {field.name: field.offset for field in cloud.fields}
    words = np.frombuffer(cloud.data, np.uint32).reshape(cloud.width, cloud.point_step // 4)
    points = words.view(np.float32)[:, [offsets[axis] // 4 for axis in "xyz"]]
    rows, columns, _ = frame.camera.pixels_of(points)
    assert len(points) == frame.depth.size - 1 and (points[:, 2] == frame.depth[rows, columns]).all()
    assert (words[:, [offsets["rgb"] // 4]] >> (16, 8, 0) & 255 == frame.color[rows, columns]).all()


@pytest.mark.long
def test_a_clicked_point_chooses_an_object(tmp_path):
    with closing(HeldTrial("pour", 0)) as trial:
        on_the_cup = trial.true_points()["cup"][0]
    nodes = specs("robot", ["perception"], model="demo", objects="cup", camera="azure_kinect")
    with running(tmp_path, nodes) as (_, probe), driver("reliable"):
        seen, log = probe.listen(msg.Observation, "kvil/observation"), probe.listen(Log, "/rosout")
        clicks = probe.node.create_publisher(PointStamped, "kvil/choose", 1)
        probe.wait(lambda: seen and clicks.get_subscription_count())
        for frame, place, answer in (
            ("wrist", on_the_cup, "following the cup"),
            ("wrist", on_the_cup + 0.5, "no object that the model knows"),
            ("nowhere", on_the_cup, "no transform from 'nowhere'"),
        ):
            click = PointStamped()
            click.header.frame_id, (click.point.x, click.point.y, click.point.z) = frame, place.tolist()
            clicks.publish(click)
            probe.wait(lambda answer=answer: any(answer in line.msg for line in log))


@pytest.mark.long
def test_the_doctor_names_what_is_missing(tmp_path):
    with running(tmp_path, specs("robot", ["perception", "controller"], model="demo", objects="cup")) as (_, probe):
        probe.wait(lambda: probe.status("perception") and probe.status("controller"))
        status, report = finish(kvil_process("doctor"))
        assert status == 1
        for line in (
            "node: kvil_learner",
            "camera: no depth",
            "topic: nothing arrives on /arm/pose",
            "no driver subscribes to /arm/wrench",
        ):
            assert line in report

        probe.listen(WrenchStamped, "arm/wrench", LATCHED)
        with driver("uncalibrated", "unmounted", "late"):
            probe.wait(lambda: "no calibration" in probe.status("perception") and "focal" in probe.status("perception"))
            report = finish(kvil_process("doctor"))[1]
        for line in (
            "calibration: /rgb/camera_info",
            "transform: TF does not link",
            "clock: the stamps on /rgb/image_raw",
            "QoS: probe",
        ):
            assert line in report
