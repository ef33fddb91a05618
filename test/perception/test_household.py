"""Scanned categories on objects that the simulator did not make. The network is all but untrained, so depth must do."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from support.household import SPOT, Judge, Thing, arm_alone, carried, filmed, scan, still, sweep

import kvil_ros as kvil
from kvil_ros.cli import main
from kvil_ros.documents.tracks import same_points
from kvil_ros.geometry.fit import lengths
from kvil_ros.geometry.rigid import transform
from kvil_ros.perception.tracking.tracker import Tracker
from kvil_ros.recordings.folder_writer import write_frames
from kvil_ros.sim.cell import standing
from kvil_ros.sim.layout import stream

JUG = Thing("019_pitcher_base", (0.7, 0.7, 0.55))
OTHER_JUG = Thing("019_pitcher_base", (0.62, 0.62, 0.6))
BOTTLE = Thing("006_mustard_bottle")
HANDLE_IN_FRONT = -0.8  # the heading; the camera is on the side of +x
TRUSTED = 0.6


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Has jug.kvil, and both.kvil, which is that updated with the bottle."""
    folder = tmp_path_factory.mktemp("household")
    for name, thing, flags in (
        ("jug", JUG, ["-o", folder / "jug.kvil"]),
        ("bottle", BOTTLE, ["--update", folder / "jug.kvil", "-o", folder / "both.kvil"]),
    ):
        assert main(["train", *map(str, [scan(thing, name, folder / name, views=12), "--steps", 2, *flags])]) == 0
    return folder


@pytest.fixture(scope="module")
def model(folder):
    return kvil.load_object_model(folder / "both.kvil")


@pytest.fixture(scope="module")
def judge(model):
    return Judge(model, "jug", JUG)


@pytest.mark.parametrize("turn", [-1.6, 0, 0.9])
@pytest.mark.parametrize(("thing", "limit"), [(JUG, 0.006), (OTHER_JUG, 0.012)], ids=["scanned", "unseen"])
@pytest.mark.long
def test_a_handle_in_view_is_put_where_it_is(judge, thing, limit, turn):
    errors, confidences = judge.follow(thing, *still(thing, HANDLE_IN_FRONT + turn, stream("still", turn))).T
    assert errors[-1] < limit and confidences[-1] >= TRUSTED


@pytest.mark.parametrize(("thing", "limit"), [(JUG, 0.01), (OTHER_JUG, 0.015)], ids=["scanned", "unseen"])
@pytest.mark.long
def test_it_is_followed_in_a_closed_hand(judge, thing, limit):
    frames, poses = carried(thing, 0.0, stream("carried"), count=16)
    assert judge.follow(thing, frames, poses)[2:, 0].max() < limit
    if thing is JUG:  # and is found there, too
        assert judge.follow(thing, frames[-3:], poses[-3:])[-1, 0] < limit


@pytest.mark.parametrize("take", range(3))
@pytest.mark.long
def test_a_forearm_and_unrelated_things_are_no_objects(model, take):
    tracker = Tracker(model, model.names)
    assert not any(tracker.update(frame) for frame in arm_alone(stream("forearm", take), count=2))


@pytest.fixture(scope="module")
def two_jugs():
    """Frames, and each jug's (3,) middle in the camera's frame."""
    places = [standing(SPOT[0], side, HANDLE_IN_FRONT) for side in (-0.11, 0.11)]
    frames, poses = filmed([JUG, JUG], [places] * 6, stream("two"))
    return frames, [transform(pose, JUG.middle) for pose in poses[0]]


@pytest.mark.long
def test_a_twin_does_not_stand_in_for_a_covered_object(model, two_jugs, caplog):
    (frames, middles), tracker = two_jugs, Tracker(model, ["jug"])
    first = tracker.update(frames[0])["jug"]
    assert "more than one jug is in view" in caplog.text
    assert min(lengths(first.points.mean(0) - middle) for middle in middles) < 0.03
    covered = np.abs(np.arange(640) - frames[0].camera.project(first.points.mean(0))[0]) < 85
    for frame in frames[1:4]:
        assert not tracker.update(replace(frame, depth=np.where(covered, np.float32(0.3), frame.depth)))
    assert lengths(tracker.update(frames[4])["jug"].points - first.points).max() < 0.004


@pytest.mark.long
def test_the_user_says_which_of_two_is_meant(folder, two_jugs, tmp_path, run, refusal):
    frames, middles = two_jugs
    (tmp_path / "two").mkdir()
    write_frames(frames[:2], tmp_path / "two")
    command = ["track", tmp_path / "two", "--objects", folder / "jug.kvil", "--only", "jug", "-o", tmp_path / "t.npz"]
    for middle in middles:
        run(*command, "--at", "jug={:.0f},{:.0f}".format(*frames[0].camera.project(middle)))
        assert lengths(kvil.load_tracks(tmp_path / "t.npz").points["jug"].mean(1) - middle).max() < 0.03
    assert "shows no jug at pixel 320,460" in refusal(*command, "--at", "jug=320,460")
    assert "outside the 640x480 image" in refusal(*command, "--at", "jug=700,10")
    assert "did you mean 'jug'" in refusal(*command, "--at", "jugs=1,1")


@pytest.mark.long
def test_an_update_keeps_the_meaning_of_the_rows(folder, model, judge, tmp_path, run):
    old = kvil.load_object_model(folder / "jug.kvil")
    assert old.id != model.id and same_points(old.id, model.id) and model.scanned == ["jug", "bottle"]
    scans = [scan(OTHER_JUG, "jug", tmp_path, views=12), folder / "jug/scan"]  # the second is known already
    assert "2 jug, 1 bottle" in run("train", "--update", folder / "both.kvil", *scans, "-o", tmp_path / "more.kvil")
    more = kvil.load_object_model(tmp_path / "more.kvil")
    assert more.id == model.id and len(more.networks) == 2
    for thing, limit in ((JUG, 0.002), (OTHER_JUG, 0.008)):
        frame = still(thing, HANDLE_IN_FRONT + 1, stream("update"), count=1)[0][0]
        before, after = (Tracker(one, ["jug"]).update(frame)["jug"].points for one in (old, more))
        assert np.percentile(lengths(after - before), 95) < limit


@pytest.mark.long
def test_a_scan_from_one_side_with_depth_full_of_holes_finds_its_object(with_sam, tmp_path, run):
    """As of a box on a shelf, by a camera whose depth is coarser than its colour: a grid of 70% holes."""
    box, grid = Thing("009_gelatin_box", (1.2, 1.2, 4)), np.outer(np.arange(480) % 5 % 2 == 0, np.arange(640) % 2 == 0)
    frames = [replace(frame, depth=frame.depth * grid) for frame in sweep(box, 14, turns=0.08, highest=0.45)]
    masked = []
    for frame in frames[::2]:
        rows, columns = np.indices(grid.shape)
        world = transform(frame.camera_to_world, frame.camera.lift(np.dstack([columns, rows]), frame.depth))
        masked.append(replace(frame, masks={"box": (lengths((world - SPOT)[..., :2]) < 0.1) & (world[..., 2] > 0.01)}))
    (tmp_path / "scan").mkdir()
    write_frames(masked, tmp_path / "scan")
    run("train", tmp_path / "scan", "--steps", 2, "-o", tmp_path / "box.kvil")
    model = kvil.load_object_model(tmp_path / "box.kvil")
    assert model.appearances["box"] and model.scanned == ["box"]
    places = [transform(f.camera_to_world, Tracker(model, ["box"]).update(f)["box"].points) for f in frames[1::4]]
    assert np.median(lengths(places - np.median(places, 0))) < 0.008
    # The camera jumps from each of these frames to the next.
    tracker = Tracker(model, ["box"])
    followed = [transform(f.camera_to_world, tracker.update(f)["box"].points) for f in frames[1::4]]
    assert np.median(lengths(followed - np.median(places, 0))) < 0.008


def test_a_model_of_format_version_3_tracks():
    """Its network's weights are zeros, to keep the file small."""
    model = kvil.load_object_model(Path(__file__).parents[1] / "fixtures/objects-v3.kvil")
    assert model.scanned == ["jug"] and len(model.scans["jug"]) == 1
    frames, poses = still(JUG, HANDLE_IN_FRONT, stream("version 3"), count=1)
    points = Tracker(model, ["jug"]).update(frames[0])["jug"].points
    assert lengths(points[:, None] - transform(poses[0], JUG.vertices)).min(1).max() < 0.012
