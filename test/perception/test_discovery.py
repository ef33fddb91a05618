"""Discovery on rendered demonstrations. The simulator's truth only scores what comes of the pixels."""

from contextlib import closing
from dataclasses import replace
from functools import cache
from pathlib import Path

import cv2
import numpy as np
import pytest
from scipy.spatial import KDTree

import kvil_ros as kvil
from kvil_ros.archive import pack_document, read_document
from kvil_ros.cli import main
from kvil_ros.geometry.fit import fit_pose, lengths
from kvil_ros.geometry.rigid import invert, look_at, pose_from, rotation_from, rotation_vector_of, transform
from kvil_ros.perception.models.model import FORMAT
from kvil_ros.perception.scanning.scan import make_scan
from kvil_ros.perception.tracking.tracker import Tracker
from kvil_ros.recordings.folder_writer import write_frames
from kvil_ros.sim.cell import CAMERA, Cell, standing
from kvil_ros.sim.demonstrations import demonstrations
from kvil_ros.sim.hand import hand
from kvil_ros.sim.layout import instance, stream
from kvil_ros.sim.parts import Body, blob, block, lathe
from kvil_ros.sim.sweeps import sweep
from kvil_ros.sim.trial import Trial

FIXTURE = Path(__file__).parents[1] / "fixtures/objects-v2.kvil"
SHOWN = [replace(shown, time=shown.time[::2], poses=shown.poses[::2]) for shown in demonstrations("pour", 4, 0)[:2]]
EYE = look_at(np.array([0.5, -0.7, 0.5]), np.array([0.5, 0.0, 0.08]))


def written(frames, folder):
    folder.mkdir()
    write_frames(frames, folder)
    return folder


@pytest.fixture(scope="module")
def taught(tmp_path_factory):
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


def test_different_cups_share_their_rows(taught):
    cups = [in_truth(shown, tracks, "cup")[0] for shown, tracks in zip(SHOWN, taught[2])]
    rims = [shown.layout.master.marks["rim"] for shown in SHOWN]
    row = lengths(cups[0] - rims[0]).argmin()
    assert lengths((cups[1][row] - rims[1]) - (cups[0][row] - rims[0])) < 0.008


def test_demonstrated_objects_are_found_in_a_gripper_and_strangers_are_not(taught):
    layout = SHOWN[1].layout
    with closing(Trial("pour", 11, layout.slave, master=layout.master)) as trial:
        tracker = Tracker(taught[1], ["kettle", "cup"])
        found = [tracker.update(trial.capture(0.1 * index)) for index in range(3)][-1]
        for name, truth in trial.true_points().items():
            points = transform(trial.layout.camera_to_world, found[name].points)
            assert found[name].confidence > 0.8 and np.median(KDTree(truth).query(points)[0]) < 0.01
    with closing(Trial("sweep", 0)) as trial:
        tracker = Tracker(taught[1], ["kettle", "cup"])
        assert not any(tracker.update(trial.capture(0.1 * index)) for index in range(3))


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
    assert both.id == old.id and np.array_equal(before, by_instance)
    assert 0 < np.median(lengths(by_category - before)) < 0.01
    with closing(Trial("pour", 0)) as trial:  # a cup that no demonstration showed
        assert "cup" in Tracker(both, ["cup"]).update(trial.capture(0))


@cache
def can_and_bowls():
    dots = [
        blob((0.035 * np.cos(a), 0.035 * np.sin(a), 0.055 + 0.02 * np.sin(3 * a)), (0.008,) * 3, (0, 0, 0.1))
        for a in np.arange(0, 6, 0.6)
    ]
    can = Body([lathe([(0.036, 0), (0.036, 0.11)], (0.2, 0.7, 0.9), 200), *dots], {})
    bowl = Body([lathe([(0.04, 0), (0.07, 0.06)], (0.2, 0.8, 0.3), 200, wall=0.005)], {})
    return can, bowl, Body([block((0, 0, 0.03), (0.1, 0.1, 0.06), (0.7, 0.2, 0.8), 100)], {})


def put_back(folder, goal_y):
    """A can stands, is taken to `goal_y` while it spins, and is put back. A bowl and a box stand at y = 0.11, -0.11."""
    (can, bowl, box), rng = can_and_bowls(), stream("put back")
    shares = np.sin(np.linspace(0, np.pi, 18)) ** 2
    poses = [pose_from(rotation_from([0, 0, s]), (0.68 - 0.3 * s, goal_y * s, 0.1 * s**0.5)) for s in [0, 0, *shares]]
    with closing(Cell({"can": can, "bowl": bowl, "box": box, "hand": hand(rng)}, [], rng)) as cell:
        cell.place("bowl", standing(0.38, 0.11))
        cell.place("box", standing(0.38, -0.11))
        frames = []
        for index, pose in enumerate(poses):
            cell.place("can", pose)
            cell.place("hand", pose_from(None, pose[:3, 3] + (0.19 + 0.6 * (index < 2), 0.01, 0.12)))
            frames.append(cell.capture(EYE, index / 8))
    return written(frames, folder), np.array(poses)


def test_an_object_that_is_put_back_is_followed_through_its_spin_and_round_things_are_known_as_such(tmp_path, run):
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
def test_an_unclear_target_is_asked_for_and_a_pixel_or_a_box_settles_it(tmp_path, run, refusal):
    demo, output = put_back(tmp_path / "demo", 0.0)[0], tmp_path / "model.kvil"
    line = refusal("discover", demo, "--names", "can", "box", "-o", output)
    assert "about as near" in line and "--at 1:box=X,Y" in line and not output.exists()
    assert cv2.imread(str(tmp_path / "model.preview.png")).shape == (480, 640, 3)

    x, y = CAMERA.project(transform(invert(EYE), np.array([0.38, -0.11, 0.04]))).astype(int)
    for hint in (f"box={x},{y}", f"1:box={x - 80},{y - 70},{x + 80},{y + 70}"):
        run("discover", demo, "--names", "can", "box", "--at", hint, "-o", output)
        found = Tracker(kvil.load_object_model(output), ["box"]).update(kvil.open_recording(demo)[0])["box"]
        assert np.abs(transform(EYE, found.points) - (0.38, -0.11, 0.03)).max() < 0.06
    assert "stands out from the table" in refusal("discover", demo, "--at", "target=600,460", "-o", output)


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
