"""Discovery on rendered demonstrations. The simulator's truth only scores what comes of the pixels."""

from contextlib import closing
from dataclasses import replace
from pathlib import Path

import cv2
import numpy as np
import pytest
from scipy.spatial import KDTree
from support.tabletop import EYE, put_back, written

import kvil_ros as kvil
from kvil_ros.cli import main
from kvil_ros.cli.parser import build_parser
from kvil_ros.common.archive import pack_document, read_document
from kvil_ros.documents.tracks import HEADING_UNSURE
from kvil_ros.geometry.fit import fit_pose, lengths
from kvil_ros.geometry.rigid import invert, look_at, rotation_vector_of, transform
from kvil_ros.perception.discovery.kinds import Kind
from kvil_ros.perception.models.model import FORMAT
from kvil_ros.perception.picture import Picture
from kvil_ros.perception.planes import Backdrop
from kvil_ros.perception.scanning.scan import make_scan
from kvil_ros.perception.segmentation.prompts import Propagation
from kvil_ros.perception.segmentation.region import Region
from kvil_ros.perception.tracking.tracker import Tracker
from kvil_ros.sim.cell import CAMERA, Cell, standing
from kvil_ros.sim.in_gripper import HeldTrial
from kvil_ros.sim.layout import instance, stream
from kvil_ros.sim.sweeps import sweep
from kvil_ros.sim.teacher import demonstrations

FIXTURE = Path(__file__).parents[1] / "fixtures/objects-v2.kvil"
SHOWN = [replace(shown, time=shown.time[::2], poses=shown.poses[::2]) for shown in demonstrations("pour", 4, 0)[:2]]


@pytest.fixture(scope="module")
def taught(tmp_path_factory, with_sam):
    """Two pours at 7.5 frames a second, held from the start, into different cups and seen from different places."""
    folder = tmp_path_factory.mktemp("taught")
    demos = [written(shown.frames(), folder / f"demo{number}") for number, shown in enumerate(SHOWN)]
    assert main(["learn", *map(str, demos), "--names", "kettle", "cup", "-o", str(folder / "pour.kvil")]) == 0
    model = kvil.load_object_model(folder / "pour.objects.kvil")
    return folder, model, [kvil.track(kvil.open_recording(demo), model, model.names) for demo in demos]


def in_truth(shown, tracks, name):
    """(T, P, 3): tracked points in the object's true frame."""
    poses = shown.poses if name == "kettle" else shown.layout.master_to_world
    return transform(invert(poses) @ shown.layout.camera_to_world, tracks.points[name].astype(float))


def test_learning_from_recordings_writes_the_model_and_its_preview_beside_the_skill(taught):
    folder, model, _ = taught
    skill = kvil.load_skill(folder / "pour.kvil")
    assert (skill.master, skill.model_id) == ("cup", model.id)
    assert {name: len(known) for name, known in model.instances.items()} == {"kettle": 1, "cup": 2}
    assert cv2.imread(str(folder / "pour.objects.preview.png")).shape == (900, 1200, 3)


def test_the_moved_object_is_followed_with_the_same_rows_and_without_the_hand(taught):
    kettles = np.vstack([in_truth(shown, tracks, "kettle") for shown, tracks in zip(SHOWN, taught[2])])
    usual = np.median(kettles, 0)
    assert lengths(kettles - usual).mean(1).max() < 0.006
    assert KDTree(SHOWN[0].layout.slave.points).query(usual)[0].max() < 0.025  # the true points are 15 mm apart
    assert lengths(usual - SHOWN[0].layout.slave.marks["spout"]).min() < 0.01


def test_a_mask_that_leaves_out_the_spout_does_not_take_it_from_the_model():
    def region(shown, with_spout):
        frame, kettle = next(shown.frames()), shown.layout.slave.points
        points = Picture.of(frame).points.reshape(-1, 3)
        own = transform(invert(shown.poses[0]) @ shown.layout.camera_to_world, points)
        body = kettle[kettle[:, 2] < kettle[:, 2].min() + 0.01]
        mask = KDTree(kettle).query(own, distance_upper_bound=0.012)[0] < np.inf
        mask &= (own[:, 0] > body[:, 0].min()) & (with_spout | (own[:, 0] < body[:, 0].max()))
        return Region(frame, Backdrop().planes_in(frame), mask.reshape(frame.depth.shape))

    alone = Kind("kettle", region(SHOWN[0], True))
    both = Kind("kettle", region(SHOWN[0], True), region(SHOWN[1], False))
    assert not both.category.shape.round and len(both.category.instances) == 1
    assert abs(both.category.instances[0].size - alone.category.instances[0].size) < 0.005


def test_different_cups_share_their_rows(taught):
    cups = [in_truth(shown, tracks, "cup")[0] for shown, tracks in zip(SHOWN, taught[2])]
    rims = [shown.layout.master.marks["rim"] for shown in SHOWN]
    index = lengths(cups[0] - rims[0]).argmin()
    assert lengths((cups[1][index] - rims[1]) - (cups[0][index] - rims[0])) < 0.008


def test_demonstrated_objects_are_found_in_a_gripper_and_strangers_are_not(taught):
    layout = SHOWN[1].layout
    with closing(HeldTrial("pour", 11, layout.slave, master=layout.master)) as trial:
        tracker = Tracker(taught[1], ["kettle", "cup"])
        found = [tracker.update(trial.capture(0.1 * index)) for index in range(3)][-1]
        for name, truth in trial.true_points().items():
            points = transform(trial.layout.camera_to_world, found[name].points)
            assert found[name].confidence > 0.8 and np.median(KDTree(truth).query(points)[0]) < 0.01
    with closing(HeldTrial("sweep", 0)) as trial:
        tracker = Tracker(taught[1], ["kettle", "cup"])
        assert not any(tracker.update(trial.capture(0.1 * index)) for index in range(3))


def a_new_cup(number, heading):
    """A frame of a cup that no demonstration showed, its (4, 4) pose in the camera's frame, and the cup."""
    rng, place = stream("a new cup", number), standing(0.55, 0, heading)
    body, camera = instance("cup", rng), look_at(np.array([1.15, 0, 0.4]), np.array([0.55, 0, 0.05]))
    with closing(Cell({"cup": body}, [], rng)) as cell:
        cell.place("cup", place)
        return cell.capture(camera, 0.0), invert(camera) @ place, body


@pytest.mark.parametrize(("number", "heading"), [(0, 1.6), (1, -2.4)])
def test_the_same_places_are_found_on_another_cup_from_another_side(taught, number, heading):
    shown = in_truth(SHOWN[0], taught[2][0], "cup")[0]
    handle, rim = shown[:, 0].argmin(), lengths(shown - SHOWN[0].layout.master.marks["rim"]).argmin()
    frame, pose, cup = a_new_cup(number, heading)
    found = Tracker(taught[1], ["cup"]).update(frame)["cup"]
    points = transform(invert(pose), found.points)
    assert found.confidence > 0.6 and abs(points[rim, 2] - cup.marks["rim"][2]) < 0.01
    assert lengths(points[handle] - cup.points[cup.points[:, 0].argmin()]) < 0.025


def test_a_hidden_handle_leaves_the_heading_unknown(taught):
    assert Tracker(taught[1], ["cup"]).update(a_new_cup(0, 0.0)[0])["cup"].confidence == HEADING_UNSURE


@pytest.mark.long
def test_a_mask_is_followed_out_of_the_window_in_which_it_was_expected(taught):
    frame = kvil.open_recording(taught[0] / "demo0")[0]
    region = Tracker(taught[1], ["cup"]).regions("cup", frame)[0]
    (found,) = Propagation(region).region(
        frame, region.planes, region.box + np.ptp(region.box, axis=0).max() * np.array([0.9, 0])
    )
    assert found.iou(region) > 0.8


def test_an_object_without_depth_is_followed_by_its_mask(taught):
    """As a black or shiny one is, once only a strip of it returns light."""
    frames, expected = list(kvil.open_recording(taught[0] / "demo0"))[:5], taught[2][0].points["kettle"]
    tracker, witness = Tracker(taught[1], ["kettle"]), Tracker(taught[1], ["kettle"])
    for index, frame in enumerate(frames):
        blind = witness.update(frame)["kettle"].mask & (np.arange(640) % 80 > 16) & (index > 0)
        found = tracker.update(replace(frame, depth=np.where(blind, np.float32(0), frame.depth)))
        assert lengths(found["kettle"].points - expected[index]).mean() < 0.01


def test_a_forearm_or_the_table_is_not_taken_for_the_moved_object(with_sam, tmp_path, refusal):
    demo = put_back(tmp_path / "demo", 0.11, first=4)[0]
    for box, cause in (("560,160,636,202", "part of the person"), ("380,380,500,460", "stands out from the table")):
        assert cause in refusal("discover", demo, "--names", "can", "--at", f"can={box}", "-o", tmp_path / "m.kvil")


def test_a_users_masks_decide_what_may_be_the_object(taught):
    class NoCup:
        def masks(self, color):
            return {"kettle": np.ones(color.shape[:2], bool)}

    frame = kvil.open_recording(taught[0] / "demo0")[0]
    assert list(Tracker(taught[1], ["kettle", "cup"], NoCup()).update(frame)) == ["kettle"]


def test_a_skill_is_updated_with_the_model_beside_it(taught, run, tmp_path):
    run("learn", "--update", taught[0] / "pour.kvil", taught[0] / "demo0", "-o", tmp_path / "more.kvil")
    skill = kvil.load_skill(tmp_path / "more.kvil")
    assert (
        len(skill.demonstrations) == 3 and skill.model_id == kvil.load_object_model(tmp_path / "more.objects.kvil").id
    )


@pytest.mark.long
def test_scans_add_the_category_and_keep_the_demonstrated_rows(taught, run, tmp_path):
    rng, old = stream("a scanned cup"), taught[1]
    make_scan(sweep(instance("cup", rng), 10, rng), 10, "cup", tmp_path / "scan")
    run("train", "--update", taught[0] / "pour.objects.kvil", tmp_path / "scan", "--steps", 2, "-o", tmp_path / "both")
    both, frame = kvil.load_object_model(tmp_path / "both"), kvil.open_recording(taught[0] / "demo1")[0]
    before, by_instance, by_category = (
        Tracker(model, ["cup"]).update(frame)["cup"].points for model in (old, both, replace(both, instances={}))
    )
    assert both.id == old.id and np.median(lengths(by_instance - before)) < 0.003
    assert 0 < np.median(lengths(by_category - before)) < 0.01
    with closing(HeldTrial("pour", 0)) as trial:  # a cup that no demonstration showed
        assert "cup" in Tracker(both, ["cup"]).update(trial.capture(0))


@pytest.mark.long
def test_an_object_that_is_put_back_is_followed_through_its_spin_and_round_things_are_known_as_such(
    with_sam, tmp_path, run
):
    demo, poses = put_back(tmp_path / "demo", 0.11)
    run("discover", demo, "--names", "can", "bowl", "-o", tmp_path / "model.kvil")
    model = kvil.load_object_model(tmp_path / "model.kvil")
    assert model.shapes["can"].round and model.shapes["bowl"].round
    tracks = kvil.track(kvil.open_recording(demo), model, model.names)
    bowl = transform(EYE, tracks.points["bowl"][0].astype(float))
    np.testing.assert_allclose((bowl.min(0) + bowl.max(0))[:2] / 2, (0.38, 0.11), atol=0.005)

    # Only its dots show the spin, which the tracks of a round thing leave out.
    headed = replace(model, shapes={"can": replace(model.shapes["can"], round=False)})
    points = kvil.track(kvil.open_recording(demo), headed, ["can"]).points["can"].astype(float)
    turns = [lengths(rotation_vector_of(turn)) for turn in (fit_pose(points[0], points[10]), poses[10])]
    assert turns[0] == pytest.approx(turns[1], abs=0.12)


@pytest.mark.long
def test_an_unclear_target_is_asked_for_and_a_pixel_or_a_box_settles_it(with_sam, tmp_path, run, refusal):
    demo, output = put_back(tmp_path / "demo", 0.0)[0], tmp_path / "model.kvil"
    line = refusal("discover", demo, "--names", "can", "box", "-o", output)
    assert "about as near" in line and "--at 1:box=X,Y" in line and not output.exists()
    assert cv2.imread(str(tmp_path / "model.preview.png")).shape == (480, 640, 3)
    assert str(tmp_path / "model.preview.html") in line and (tmp_path / "model.preview.html").exists()

    x, y = CAMERA.project(transform(invert(EYE), np.array([0.38, -0.11, 0.04]))).astype(int)
    for hint in (f"box={x},{y}", f"1:box={x - 80},{y - 70},{x + 80},{y + 70}"):
        run("discover", demo, "--names", "can", "box", "--at", hint, "-o", output)
        found = Tracker(kvil.load_object_model(output), ["box"]).update(kvil.open_recording(demo)[0])["box"]
        assert np.abs(transform(EYE, found.points) - (0.38, -0.11, 0.03)).max() < 0.06
    assert "stands out from the table" in refusal("discover", demo, "--at", "target=600,460", "-o", output)


@pytest.mark.parametrize("command", ["learn", "discover"])
def test_recordings_may_follow_the_two_names(command):
    options = vars(build_parser().parse_args([command, "--names", "mug", "bowl", "a", "b", "-o", "out"]))
    assert options["names"] == ["mug", "bowl"]
    assert options.get("recordings", options.get("demonstrations")) == [Path("a"), Path("b")]


def test_refusals_name_their_cause(taught, tmp_path, refusal):
    demo, output = taught[0] / "demo0", ("-o", tmp_path / "out.kvil")
    frames = list(kvil.open_recording(demo))
    still = written([replace(frames[0], time=time) for time in range(6)], tmp_path / "still")
    swept = written([replace(f, depth=f.depth * (1 + 0.02 * n)) for n, f in enumerate(frames)], tmp_path / "swept")
    for cause, words in {
        "nothing moves": [still],
        "camera moves": [swept],
        "too few": [written(frames[:2], tmp_path / "short")],
        "two different names": [demo, "--names", "cup", "cup"],
        "needs another name": [demo, "--names", "table"],
        "not the target": [demo, "--names", "cup", "hand"],
        "no object name": [demo, "--names", "../a", "b"],
        "--at expects": [demo, "--at", "target=3"],
        "did you mean 'target'": [demo, "--at", "targt=3,4"],
        "count from 1 to 1": [demo, "--at", "2:target=3,4"],
        "outside its 640x480": [demo, "--at", "workpiece=900,4"],
    }.items():
        assert cause in refusal("discover", *words, *output)
    assert "--only needs --objects" in refusal("learn", demo, "--only", "cup", *output)
    assert "is for discovering" in refusal("learn", demo, "--objects", "demo", "--names", "a", "b", *output)
    assert not output[1].exists()


def test_a_stored_model_of_format_2_still_tracks():
    model, layout = kvil.load_object_model(FIXTURE), SHOWN[0].layout
    found = Tracker(model, ["cup"]).update(next(SHOWN[0].frames()))["cup"]
    truth = transform(invert(layout.camera_to_world) @ layout.master_to_world, layout.master.points)
    assert model.id == "f4fde6cd0f4a" and np.median(KDTree(truth).query(found.points)[0]) < 0.01


def test_an_instance_whose_arrays_disagree_is_refused(tmp_path):
    content = read_document(FIXTURE, FORMAT, 2)
    content["instances"]["cup"][0]["normals"] = np.zeros((5, 3))
    (tmp_path / "bad.kvil").write_bytes(pack_document(FORMAT, 2, content))
    with pytest.raises(kvil.KvilError, match="do not fit together"):
        kvil.load_object_model(tmp_path / "bad.kvil")


def test_a_stored_model_of_format_4_still_tracks(tmp_path):
    model = kvil.load_object_model(FIXTURE.with_name("objects-v4.kvil"))
    demo, poses = put_back(tmp_path / "demo", 0.11)
    found = Tracker(model, model.names).update(kvil.open_recording(demo)[0])
    assert np.abs(transform(EYE, found["can"].points).mean(0)[:2] - poses[0, :2, 3]).max() < 0.008
    assert np.abs(transform(EYE, found["table"].points)[:, 2]).max() < 0.004


def test_an_appearance_whose_arrays_disagree_is_refused(tmp_path):
    content = read_document(FIXTURE.with_name("objects-v4.kvil"), FORMAT, 4)
    content["appearances"]["can"][0]["descriptor"] = np.zeros(5)
    (tmp_path / "bad.kvil").write_bytes(pack_document(FORMAT, 4, content))
    with pytest.raises(kvil.KvilError, match="do not fit together"):
        kvil.load_object_model(tmp_path / "bad.kvil")
