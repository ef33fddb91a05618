import shutil

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.bags import START, Bag, data_file, frame, indices

from kvil_ros import KvilError, open_recording
from kvil_ros.geometry.rigid import pose_from
from kvil_ros.recordings.bag_writer import REALSENSE
from kvil_ros.recordings.topics import CameraTopics, find_camera

ALL = list(range(10))
CONTAINERS = [
    ("mcap", None),
    ("mcap", "FILE"),
    ("mcap", "MESSAGE"),
    ("mcap", "STORAGE"),
    ("sqlite3", None),
    ("sqlite3", "FILE"),
]
CONTAINERS += [("sqlite3", "MESSAGE"), ("ros1", None), ("ros1", "BZ2"), ("ros1", "LZ4")]


def write(path, storage="mcap", compression=None, **clip):
    return Bag(storage == "ros1").clip(**clip).write(path, storage, compression)


@pytest.mark.parametrize(("storage", "compression"), CONTAINERS)
def test_containers_as_folders_and_bare_files(tmp_path, storage, compression):
    bag = write(tmp_path / "bag", storage, compression).rename(tmp_path / "my bag #1?")
    assert indices(open_recording(bag)) == indices(open_recording(data_file(bag))) == ALL
    assert open_recording(bag).warnings == []


def test_a_split_bag_without_metadata_is_read_in_order_and_a_gap_refused(tmp_path):
    (tmp_path / "split").mkdir()
    for part in range(12):
        shutil.move(
            data_file(write(tmp_path / str(part), color=[part], depth=[part])), tmp_path / f"split/run_{part}.mcap"
        )
    assert indices(open_recording(tmp_path / "split")) == list(range(12))
    (tmp_path / "split/run_4.mcap").unlink()
    with pytest.raises(KvilError, match="part 4"):
        open_recording(tmp_path / "split")


@pytest.mark.parametrize(
    ("storage", "compression"), [("mcap", None), ("sqlite3", None), ("ros1", None), ("ros1", "LZ4")]
)
def test_a_killed_recorder_leaves_its_intact_frames(tmp_path, storage, compression):
    file = data_file(write(tmp_path / "bag", storage, compression))
    file.write_bytes(file.read_bytes()[: int(0.7 * file.stat().st_size)])
    recording = open_recording(file)
    assert 4 <= len(recording) < 10 and indices(recording) == ALL[: len(recording)]
    assert "cut off" in recording.warnings[0]


@pytest.mark.parametrize(
    ("clip", "expected", "warning"),
    [
        ({"delay": 0.012}, ALL, ""),
        ({"delay": -0.012}, ALL, ""),
        ({"depth": range(0, 10, 2), "delay": 0.005}, [0, 2, 4, 6, 8], ""),
        ({"color": range(0, 10, 3)}, [0, 3, 6, 9], ""),
        (
            {"color": [0, 1, 2, 4, 5, 6, 7], "depth": [0, 1, 2, 3, 5, 6, 7], "delay": 0.008},
            [0, 1, 2, 5, 6, 7],
            "partner",
        ),
        ({"stamp": lambda depth, time: 0.0}, ALL, "not set"),
        ({"stamp": lambda depth, time: 0.0 if depth and time == START else time}, ALL, ""),
        ({"stamp": lambda depth, time: time - 5000 * depth}, ALL, "different clocks"),
        ({"scale": 1}, ALL, ""),
        ({"scale": 1000}, ALL, "millimetres"),
    ],
)
def test_timing_and_units(tmp_path, clip, expected, warning):
    recording = open_recording(write(tmp_path / "bag", **clip))
    assert indices(recording) == expected
    assert [warning in text for text in recording.warnings] == [True] * bool(warning)


def test_the_order_in_the_file_does_not_matter(tmp_path):
    bag = Bag().clip()
    bag.messages.sort(key=lambda message: message[0])
    assert indices(open_recording(bag.write(tmp_path / "bag"))) == ALL


def test_a_moving_camera_gets_its_poses_from_tf(tmp_path):
    bag = Bag().clip()
    bag.link("/tf_static", START, "wrist", "color", pose_from(None, (0, 0, 0.1)))
    for time in (0, 1):
        bag.link("/tf", START + time, "base", "wrist", pose_from(None, (3 * time, 0, 0)))
    np.testing.assert_allclose(
        open_recording(bag.write(tmp_path / "bag"))[5].camera_to_world[:3, 3], (0.5, 0, 0.1), atol=1e-5
    )


def test_two_cameras_are_listed_and_one_can_be_chosen(tmp_path, refusal, run):
    bag = Bag()
    for name, frames in (("/head", range(3)), ("/wrist", range(3, 5))):
        bag.clip(
            frames,
            frames,
            CameraTopics(f"{name}/color/image_raw", f"{name}/depth/image_raw", f"{name}/color/camera_info"),
        )
    path = bag.write(tmp_path / "bag")
    assert "--camera: /head, /wrist" in refusal("export", path, "-o", tmp_path / "out")
    run("export", path, "--camera", "wrist", "-o", tmp_path / "out")
    assert indices(open_recording(tmp_path / "out")) == [3, 4]


@pytest.mark.parametrize(
    ("color", "depth", "others"),
    [
        (
            REALSENSE.color,
            REALSENSE.depth,
            ["/camera/camera/depth/image_rect_raw", "/camera/camera/infra1/image_rect_raw"],
        ),
        ("/rgb/image_raw", "/depth_to_rgb/image_raw", ["/depth/image_raw", "/ir/image_raw", "/rgb_to_depth/image_raw"]),
        (
            "/zed/zed_node/rgb/color/rect/image",
            "/zed/zed_node/depth/depth_registered",
            ["/zed/zed_node/right/color/rect/image"],
        ),
        (
            "/camera/rgb/image_color",
            "/camera/depth_registered/image_raw",
            ["/camera/rgb/image_color/compressed", "/kvil/overlay"],
        ),
    ],
)
def test_topics_are_found_among_a_drivers_others(color, depth, others):
    encodings = {topic: "16UC1" if "depth" in topic or "/ir/" in topic else "rgb8" for topic in (*others, color, depth)}
    found = find_camera(encodings, {topic.rpartition("/")[0] + "/camera_info" for topic in encodings})
    assert (found.color, found.depth) == (color, depth)


def test_what_cannot_be_read_is_refused_with_no_output(tmp_path, refusal):
    blind, uncalibrated, apart = Bag().clip(), Bag().clip(depth=[]), Bag().clip(depth=[])
    del blind.messages[0]
    uncalibrated.image("/camera/camera/depth/image_raw", START, "32FC1", frame(0).depth, frame_id="depth")
    apart.image(REALSENSE.depth, START + 0.9, "32FC1", frame(0).depth)
    bags = {"no depth": Bag().clip(depth=[]), "no calibration": blind, "not registered": uncalibrated}
    bags |= {"unit is unclear": Bag().clip(scale=100), "same time": apart}
    for number, (cause, bag) in enumerate(bags.items()):
        line = refusal("export", bag.write(tmp_path / f"bag{number}"), "-o", tmp_path / "out")
        assert f"bag{number}" in line and cause in line
    assert len(list(tmp_path.iterdir())) == len(bags)


def test_a_folder_that_holds_something_is_not_overwritten(tmp_path, refusal):
    assert "already exists" in refusal("export", write(tmp_path / "bag"), "-o", tmp_path / "bag")
    assert indices(open_recording(tmp_path / "bag")) == ALL


def test_inspect_says_what_was_found_and_what_is_wrong(tmp_path, run):
    text = run("inspect", write(tmp_path / "bag", color=[0, 1, 2, 3, 7, 8], scale=1000))
    assert all(part in text for part in (REALSENSE.depth, "64x48", "in millimetres", "missing in 1 place"))


@pytest.mark.parametrize(
    ("storage", "compression"),
    [("mcap", None), ("mcap", "STORAGE"), ("mcap", "FILE"), ("sqlite3", None), ("ros1", None), ("ros1", "BZ2")],
)
def test_damage_gives_frames_or_a_refusal(tmp_path, storage, compression):
    file = data_file(write(tmp_path / "bag", storage, compression, color=range(2), depth=range(2)))
    whole = file.read_bytes()

    @given(st.integers(0, 1500) | st.integers(0, len(whole)), st.binary(min_size=1, max_size=8), st.booleans())
    def check(at, noise, cut):
        file.write_bytes(whole[:at] + (b"" if cut else noise + whole[at + len(noise) :]))
        try:
            assert all(read.color.shape == (48, 64, 3) for read in open_recording(file))
        except KvilError as error:
            assert str(error).startswith(str(file))

    check()
