from dataclasses import replace
from pathlib import Path

import cv2
import numpy as np
import pytest
from support import household

import kvil_ros as kvil
from kvil_ros.geometry.fit import diameter, lengths
from kvil_ros.geometry.rigid import invert, pose_from, rotation_from, transform
from kvil_ros.perception.models.model import ObjectModel
from kvil_ros.perception.scanning.loops import with_loops_closed
from kvil_ros.perception.scanning.odometry import camera_poses
from kvil_ros.perception.training import trainer
from kvil_ros.perception.training.updating import with_scans
from kvil_ros.recordings.bag_writer import write_bag
from kvil_ros.recordings.folder_writer import write_frames
from kvil_ros.sim.layout import instance, stream
from kvil_ros.sim.sweeps import sweep


def swept(name, number, views, turns=2.0):
    rng = stream("a user's", name, number)
    body = instance(name, rng)
    return body, list(sweep(body, views, rng, turns))


def scanned(run, folder, frames, name):
    (folder / "sweep").mkdir(parents=True)
    write_frames(frames, folder / "sweep")
    run("scan", folder / "sweep", "--name", name, "-o", folder / "scan")
    return folder / "scan"


def masked_points(scan, name):
    return np.vstack(
        [transform(f.camera_to_world, f.camera.cloud(f.depth, f.masks[name], 4)) for f in kvil.open_recording(scan)]
    )


@pytest.mark.long
def test_a_sweep_without_poses_is_reconstructed_and_masked(tmp_path, run):
    body, frames = swept("kettle", 0, 90, turns=0.8)
    write_bag((replace(frame, time=frame.time + 1) for frame in frames), tmp_path / "bag")
    run("scan", tmp_path / "bag", "--name", "kettle", "-o", tmp_path / "scan")
    scan = kvil.open_recording(tmp_path / "scan")
    found, truth = (invert(views[0].camera_to_world) @ views[-1].camera_to_world for views in (scan, frames))
    assert lengths(found[:3, 3] - truth[:3, 3]) < 0.01
    points = masked_points(tmp_path / "scan", "kettle")
    assert diameter(points) == pytest.approx(diameter(body.points), abs=0.012)
    assert points[:, 2].min() > -0.002 and points[:, 2].max() == pytest.approx(body.points[:, 2].max(), abs=0.005)
    assert cv2.imread(str(tmp_path / "scan/preview.png")).std() > 20


def test_odometry_holds_on_depth_that_is_mostly_holes():
    frames, rng = list(household.sweep(household.Thing("035_power_drill"), 12, 0.12, 0.4)), np.random.default_rng(0)
    poses = camera_poses(replace(frame, depth=frame.depth * (rng.random(frame.depth.shape) > 0.7)) for frame in frames)
    truth = np.array([invert(frames[0].camera_to_world) @ frame.camera_to_world for frame in frames])
    assert lengths(truth[-1, :3, 3]) > 0.3 and lengths((poses - truth)[:, :3, 3]).max() < 0.005


@pytest.mark.long
def test_a_loop_is_closed():
    """Keyframes once round an object, with poses that drift by 3 cm."""
    frames = list(household.sweep(household.Thing("035_power_drill"), 25, turns=1.05))
    truth = [invert(frames[0].camera_to_world) @ frame.camera_to_world for frame in frames]
    drifted = [pose_from(rotation_from([0, 0.001 * n, 0]), (0.0012 * n, 0, 0)) @ pose for n, pose in enumerate(truth)]
    closed = with_loops_closed([frame.camera.cloud(frame.depth, frame.depth < 1.5, 2) for frame in frames], drifted)
    before, after = (lengths((np.array(poses) - truth)[:, :3, 3]).max() for poses in (drifted, closed))
    assert before > 0.03 and after < 0.01


def test_rough_masks_are_cleaned_up(tmp_path, run):
    frames = swept("tissue_box", 0, 12)[1]
    exact = list(kvil.open_recording(scanned(run, tmp_path / "auto", frames, "box")))
    rough = []
    for index, frame in enumerate(exact):
        mask = frame.masks["box"].copy()
        mask[:, :320] &= index % 2 == 0  # half of it is missing
        mask[20:90, 40:140] = True  # something else is marked
        rough.append(replace(frame, masks={"box": mask & (index != 5)}))
    cleaned = kvil.open_recording(scanned(run, tmp_path / "rough", rough, "box"))
    found, truth = (np.array([frame.masks["box"] for frame in frames]) for frames in (cleaned, exact))
    assert (found & truth).sum() > 0.93 * (found | truth).sum() and found[5].any()


def test_scan_and_train_refuse_what_they_cannot_use(tmp_path, refusal):
    write_frames(swept("cup", 0, 2)[1], tmp_path)
    assert "no object name" in refusal("scan", tmp_path, "--name", "../cup", "-o", tmp_path / "scan")
    assert "at least 3" in refusal("scan", tmp_path, "--name", "cup", "-o", tmp_path / "scan")
    assert "`kvil scan` makes both" in refusal("train", tmp_path, "-o", tmp_path / "model")
    assert "did you mean 'kettle'" in refusal(
        "track", tmp_path, "--objects", "demo", "--only", "ketle", "-o", tmp_path / "t"
    )
    assert "hat was not found" in refusal("track", tmp_path, "--objects", "demo", "--only", "hat", "-o", tmp_path / "t")
    assert not {"scan", "model", "t"} & {path.name for path in tmp_path.iterdir()}


@pytest.mark.long
def test_from_scans_to_tracks_of_another_instance(tmp_path, run, refusal):
    scans = [scanned(run, tmp_path / str(number), swept("hat", number, 10)[1], "hat") for number in range(2)]
    cv2.imwrite(str(scans[0] / "masks/hat/000001.png"), np.zeros((480, 640), np.uint8))
    cv2.imwrite(str(scans[0] / "depth/000002.png"), np.zeros((480, 640), np.uint16))
    assert "needs -o MODEL" in refusal("train", *scans)
    discovered = Path(__file__).parents[1] / "fixtures/objects-v2.kvil"
    text = run("train", "--update", discovered, *scans, "--steps", 30, "-o", tmp_path / "hats.kvil")
    model = kvil.load_object_model(tmp_path / "hats.kvil")
    assert (model.scanned, list(model.instances)) == (["hat"], ["cup"])
    assert "Skipped 1 empty masks" in text and "Skipped 1 frames without depth" in text and "hat: masks overlap" in text

    body, frames = swept("hat", 7, 4, turns=0.1)
    (tmp_path / "new").mkdir()
    write_frames(frames, tmp_path / "new")
    run(
        "track",
        tmp_path / "new",
        "--objects",
        tmp_path / "hats.kvil",
        "-o",
        tmp_path / "t.npz",
        "--video",
        tmp_path / "v.mp4",
    )
    points = kvil.load_tracks(tmp_path / "t.npz").points["hat"]
    assert points.shape == (4, 300, 3)
    np.testing.assert_allclose(points[..., 2].max(1), body.marks["crown"][2], atol=0.005)
    assert cv2.VideoCapture(str(tmp_path / "v.mp4")).get(cv2.CAP_PROP_FRAME_COUNT) == 4


@pytest.mark.long
def test_training_resumes_to_the_same_weights(tmp_path, run, monkeypatch):
    data = with_scans(ObjectModel({}, ""), [scanned(run, tmp_path, swept("roll", 0, 6)[1], "roll")]).untrained
    whole = trainer.train(data, 6, tmp_path / "unused", batch=2)
    monkeypatch.setattr(trainer, "CHECKPOINT_SECONDS", 0)
    steps, loss, stopping = [], trainer._loss, True

    def interrupted(*arguments):
        steps.append(None)
        if stopping and len(steps) > 6:  # three steps of two halves
            raise KeyboardInterrupt
        return loss(*arguments)

    monkeypatch.setattr(trainer, "_loss", interrupted)
    with pytest.raises(KeyboardInterrupt):
        trainer.train(data, 6, tmp_path / "checkpoint", batch=2)
    steps, stopping = [], False
    resumed = trainer.train(data, 6, tmp_path / "checkpoint", batch=2)
    assert len(steps) == 6
    for name, weights in whole.weights.items():
        np.testing.assert_allclose(resumed.weights[name], weights, atol=1e-5)


def test_the_shipped_model_is_format_version_1_and_small():
    """It doubles as the fixture of that version: move it to fixtures/ before rebuilding it in a later one."""
    from kvil_ros.common.archive import read_document
    from kvil_ros.perception.models.model import DEMO_MODEL, FORMAT

    assert len(read_document(Path(DEMO_MODEL), FORMAT, newest=1)["shapes"]) == 9
    assert DEMO_MODEL.stat().st_size < 5e6
