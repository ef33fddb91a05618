"""The player waits for perception to see a lap's end. The test's node stands in for a slow perception."""

from contextlib import closing
from dataclasses import replace

import pytest
from sensor_msgs.msg import CameraInfo, Image
from support import bags
from support.ros import Probe, in_thread

import kvil_ros as kvil
from kvil_ros import msg
from kvil_ros.geometry.tree import seconds
from kvil_ros.recordings.bag_writer import REALSENSE
from kvil_ros.recordings.folder_writer import write_frames
from kvil_ros.ros.clients.replay import Player

FRAMES = 5


@pytest.mark.parametrize("start", [-3.0, 0.0, 0.4, 50.0])
def test_a_lap_ends_with_its_own_last_observation_whatever_its_times(tmp_path, monkeypatch, start):
    monkeypatch.setattr("kvil_ros.ros.clients.replay._TRACKING_WAIT", 600.0)  # so only an observation ends a lap
    write_frames((replace(bags.frame(index), time=start + 0.1 * index) for index in range(FRAMES)), tmp_path)
    with closing(Probe()) as perception, closing(Player(kvil.open_recording(tmp_path))) as player:
        images = perception.listen(Image, REALSENSE.color)
        perception.listen(Image, REALSENSE.depth)
        perception.listen(CameraInfo, REALSENSE.color_info)
        observations = perception.node.create_publisher(msg.Observation, "kvil/observation", 10)
        perception.wait(observations.get_subscription_count)
        player.wait_for_subscribers()

        def report(image):
            observations.publish(msg.Observation(header=image.header))
            perception.pause(0.5)

        for lap in (1, 2):
            played = in_thread(player.play)
            perception.wait(lambda count=lap * FRAMES: len(images) == count)
            if lap == 2:
                report(images[FRAMES - 1])  # late, of the lap before
            report(images[-FRAMES])
            assert not played
            report(images[-1])
            perception.wait(lambda played=played: played == [None])
    assert seconds(images[0].header.stamp) == pytest.approx(max(start, 1.0))
