"""What phones, the Azure Kinect and people's own scripts write."""

import json
import pickle
import shutil
import zipfile
from dataclasses import replace

import cv2
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from imagecodecs import lzfse_encode
from pycocotools import mask as coco
from support.bags import CAMERA, frame
from support.recorders import write_kinect, write_record3d, write_stray_scanner, write_video

from kvil_ros import KvilError, open_recording
from kvil_ros.geometry.camera import Camera
from kvil_ros.geometry.rigid import pose_from, rotation_from
from kvil_ros.recordings import archives
from kvil_ros.recordings.calibration import Calibration
from kvil_ros.recordings.folder_writer import write_frames, write_png
from kvil_ros.recordings.registration import register_depth

FRAMES = [
    replace(frame(n), camera_to_world=pose_from(rotation_from([0.3, 0.02 * n, -0.1]), (0.01 * n, 1.0, -0.2)))
    for n in range(20)
]
PINHOLE = dict(zip(("fx", "fy", "cx", "cy"), CAMERA.matrix[[0, 1, 0, 1], [0, 1, 2, 2]].tolist()))


def assert_reads(recording, numbers=range(20), posed=True):
    """In any order. Colour is lossy, and still tells each frame from the next."""
    assert len(recording) == len(numbers)
    np.testing.assert_allclose(np.diff(recording.times), np.diff(numbers) / 30, atol=1e-3)
    for index in [*range(len(numbers)), *np.random.default_rng(0).permutation(len(numbers))]:
        read, true = recording[index], FRAMES[numbers[index]]
        assert read.camera == CAMERA and np.abs(read.color.astype(int) - true.color).mean((0, 1)).max() < 4
        np.testing.assert_allclose(read.depth, true.depth, atol=1e-4)
        if posed:
            np.testing.assert_allclose(read.camera_to_world, true.camera_to_world, atol=1e-6)


def zipped(folder, method=zipfile.ZIP_DEFLATED, extra=()):
    with zipfile.ZipFile(folder.with_suffix(".zip"), "w", method) as archive:
        for file in sorted(folder.rglob("*")):
            archive.write(file, file.relative_to(folder.parent))
        for name in extra:
            archive.writestr(name, "litter")
    return folder.with_suffix(".zip")


def test_record3d_packed_and_unpacked(tmp_path):
    path = write_record3d(tmp_path / "take.r3d", FRAMES)
    shutil.unpack_archive(path, tmp_path / "take", "zip")
    for source in (path, tmp_path / "take"):
        assert_reads(open_recording(source))
    assert open_recording(path).up.tolist() == [0, 1, 0]


def test_an_early_record3d_states_neither_times_nor_the_size_of_depth(tmp_path):
    def sensor(frame):
        return np.full((192, 256), 0.7, np.float32), np.full((192, 256), 2, np.uint8)

    recording = open_recording(write_record3d(tmp_path / "a.r3d", FRAMES[:2], sensor, dw=None, frameTimestamps=None))
    assert recording.times == [0, 1 / 30] and np.allclose(recording[1].depth, 0.7)


def test_depth_of_the_lowest_confidence_is_dropped(tmp_path):
    levels = np.tile(np.arange(64) % 3, (48, 1)).astype(np.uint8)
    for write, name in ((write_record3d, "a.r3d"), (write_stray_scanner, "stray")):
        recording = open_recording(write(tmp_path / name, FRAMES[:3], lambda frame: (frame.depth, levels)))
        np.testing.assert_array_equal(recording[1].depth > 0, levels > 0)


def test_a_lens_that_focuses_leaves_things_where_they_are(tmp_path):
    marked = replace(FRAMES[1], depth=np.where(np.arange(64) < 51, 1, 2) * np.ones((48, 1), np.float32))
    pinholes = [list(PINHOLE.values()), [75, 76.25, 31, 24.5]]
    path = write_record3d(tmp_path / "a.r3d", [FRAMES[0], marked], perFrameIntrinsicCoeffs=pinholes)
    read = open_recording(path)[1]
    assert read.camera == CAMERA and np.argmax(read.depth[24] == 2) == 31 + 20 * 60 / 75


def test_a_phones_large_images_are_halved(tmp_path):
    large = replace(FRAMES[0], color=cv2.resize(FRAMES[0].color, (1920, 1440)), camera=CAMERA.resized(1920, 1440))
    read = open_recording(write_record3d(tmp_path / "a.r3d", [large]))[0]
    np.testing.assert_allclose(read.camera.matrix, CAMERA.resized(960, 720).matrix)
    assert read.color.shape[:2] == read.depth.shape == (720, 960)


def test_coarse_depth_is_interpolated_on_a_surface_and_not_across_an_edge():
    depth, fine = (1 + 0.004 * np.arange(64) + (np.arange(64) >= 40)) * np.ones((48, 1)), CAMERA.resized(256, 192)
    row = register_depth(depth.astype(np.float32), Calibration(CAMERA), fine, None)[90]
    np.testing.assert_allclose(np.diff(row[4:150]), 0.001, atol=2e-4)
    assert not np.any((row > 1.17) & (row < 2.15))


def test_stray_scanner_as_hevc_as_a_zip_file_and_split_into_images(tmp_path):
    folder = write_stray_scanner(tmp_path / "71de12f9", FRAMES)
    assert_reads(open_recording(folder))
    assert_reads(open_recording(zipped(folder, extra=["__MACOSX/._71de12f9", ".DS_Store"])))
    (folder / "rgb.mp4").unlink()
    for number, true in enumerate(FRAMES, 1):  # as FFmpeg counts
        write_png(folder / f"rgb/{number:06d}.png", true.color)
    assert_reads(open_recording(folder))


def test_frames_whose_pose_is_nan_are_skipped_unless_most_are(tmp_path):
    def without(lost):
        frames = [replace(one, camera_to_world=None) if n < lost else one for n, one in enumerate(FRAMES)]
        return open_recording(write_stray_scanner(tmp_path / str(lost), frames))

    assert_reads(few := without(2), range(2, 20))
    assert few.warnings == ["skipping 2 of 20 frames, which have no pose"]
    assert_reads(most := without(15), posed=False)
    assert most[19].camera_to_world is None and most.up is None


@pytest.fixture
def video(tmp_path):
    """A folder that lacks only depth."""
    (folder := tmp_path / "take").mkdir()
    write_video(folder / "video_L.mp4", [one.color for one in FRAMES], "libx264")
    (folder / "video_R.mp4").touch()
    (folder / "camera_intrinsics.json").write_text(json.dumps({"color": PINHOLE}))
    return folder


def one_file_a_frame(folder, depths):
    (folder / "depth").mkdir()
    for number, depth in enumerate(depths, 100):
        np.savez_compressed(folder / f"depth/{number}.npz", depth=depth, stamp=number)


DEPTHS = np.array([one.depth for one in FRAMES])
STORES = {
    "metres": lambda folder, depths: np.save(folder / "depth.npy", depths),
    "millimetres": lambda folder, depths: np.save(folder / "depths.npy", np.rint(1e3 * depths[..., None]).astype("u2")),
    "compressed": lambda folder, depths: np.savez_compressed(folder / "depth.npz", depths),
    "one file a frame": one_file_a_frame,
}


@pytest.mark.parametrize("store", STORES)
def test_a_video_beside_arrays_of_depth(video, store):
    STORES[store](video, DEPTHS)
    assert_reads(open_recording(video), posed=False)


def test_what_cannot_be_paired_with_a_video_is_refused(video, refusal):
    assert "name their folder" in refusal("inspect", video / "video_L.mp4")
    (video / "depth.pkl").write_bytes(pickle.dumps(DEPTHS))
    assert "depth.pkl is pickled" in (line := refusal("inspect", video)) and "numpy.save" in line
    np.save(video / "depth.npy", DEPTHS[:10])
    assert "the video has 20 frames, and there are 10 depth images" in refusal("inspect", video)
    np.save(video / "depth.npy", DEPTHS[:, :, :48])
    assert "depth is not registered to colour" in refusal("inspect", video)


def test_a_playlist_that_is_named_as_a_video_is_not_followed(video, refusal):
    np.save(video / "depth.npy", DEPTHS)
    (video / "video_L.mp4").rename(video / "other.bin")
    (video / "video_L.mp4").write_text("ffconcat version 1.0\nfile other.bin\n")
    assert "it is not an MP4" in refusal("inspect", video)


def kinect_camera(location, size, pinhole, shift=0.0):
    return {
        "Location": f"CALIBRATION_CameraLocation{location}",
        "SensorWidth": size[0],
        "SensorHeight": size[1],
        "Intrinsics": {"ModelParameters": [*pinhole, *[0] * 10]},
        "Rt": {"Rotation": np.eye(3).ravel().tolist(), "Translation": [shift, 0, 0]},
    }


def kinect(path, calibrated=True):
    """A square stands at 0.8 m before a wall. Depth begins two frames before colour, and recedes by 10 mm a frame."""
    cameras = [
        kinect_camera("D0", (1024, 1024), (0.5, 0.5, 0.5, 0.5)),
        kinect_camera("PV0", (4096, 3072), (0.5, 0.5, 0.48, 0.64), -0.032),
    ]
    depth = np.full((288, 320), 2000, np.uint16)
    depth[134:198, 128:192] = 800  # 0.1 m to each side of the axis, which is at 159.5, 165.5
    colors = {n: np.full((720, 1280, 3), 40 * n, np.uint8) for n in (2, 3)}
    return write_kinect(path, colors, {n: depth - 20 + 10 * n for n in range(4)}, cameras * calibrated)


def test_a_kinects_depth_is_paired_by_time_and_registered_to_colour(tmp_path, refusal):
    recording = open_recording(kinect(tmp_path / "take.mkv"))
    first, second = recording
    assert first.camera == Camera(1280, 720, 614.4, 614.4, 639.5, 359.5)
    assert abs(first.color.mean() - 80) < 2 and abs(second.depth[360, 600] - 0.81) < 1e-6
    square = first.camera.cloud(first.depth, first.depth < 1)
    np.testing.assert_allclose([square.min(0), square.max(0)], [(-0.132, -0.1, 0.8), (0.068, 0.1, 0.8)], atol=0.002)
    assert "calibration.json" in refusal("inspect", kinect(tmp_path / "bare.mkv", calibrated=False))


def annotated(folder, segmentations, name="red mug"):
    folder.mkdir()
    write_frames(map(frame, range(3)), folder)
    content = {
        "images": [{"id": 7, "file_name": "color/000001_png.rf.9a1.jpg", "width": 64, "height": 48}],
        "categories": [{"id": 1, "name": name}, {"id": 2, "name": "unused"}],
        "annotations": [{"image_id": 7, "category_id": 1, "segmentation": one} for one in segmentations],
    }
    (folder / "_annotations.coco.json").write_text(json.dumps(content))
    return folder


def test_coco_masks_are_read_as_pycocotools_reads_them(tmp_path):
    mask = cv2.blur(np.random.default_rng(0).random((48, 64)), (9, 9)) > 0.5
    text = coco.encode(np.asfortranarray(mask))["counts"].decode()
    changes = np.flatnonzero(np.diff(np.r_[False, mask.ravel("F")]))
    for number, counts in enumerate((text, np.diff(np.r_[0, changes, mask.size]).tolist())):
        recording = open_recording(annotated(tmp_path / str(number), [{"size": [48, 64], "counts": counts}]))
        assert list(recording[0].masks) == ["red_mug"] and not recording[0].masks["red_mug"].any()
        np.testing.assert_array_equal(recording[1].masks["red_mug"], mask)
    polygons = [[5, 5, 40, 8, 30.5, 40], [45, 10, 60, 10, 60, 30, 45, 30]]
    read = open_recording(annotated(tmp_path / "polygons", [[one] for one in polygons]))[1].masks["red_mug"]
    true = coco.decode(coco.merge(coco.frPyObjects(polygons, 48, 64))) > 0
    assert read[true].mean() > 0.99 and not (read & (cv2.dilate(true.view(np.uint8), None) == 0)).any()


def test_a_categorys_name_stays_inside_an_export(tmp_path, run):
    run("export", annotated(tmp_path / "take", [[[5, 5, 40, 8, 30, 40]]], "../../out"), "-o", tmp_path / "export")
    assert [folder.name for folder in (tmp_path / "export/masks").iterdir()] == ["______out"]


@pytest.mark.parametrize("name", ["../escaped.txt", "/escaped.txt", "take/../../escaped.txt"])
def test_a_name_that_leads_outside_an_archive_is_refused(tmp_path, refusal, monkeypatch, name):
    (scratch := tmp_path / "scratch").mkdir()
    monkeypatch.setattr("tempfile.tempdir", str(scratch))
    with zipfile.ZipFile(tmp_path / "take.zip", "w") as archive:
        archive.writestr(name, "")
    assert "leads outside the archive" in refusal("inspect", tmp_path / "take.zip")
    assert not list(scratch.iterdir())


def test_what_unpacks_to_too_much_is_refused(tmp_path, refusal, monkeypatch):
    path = write_record3d(tmp_path / "a.r3d", FRAMES[:1])
    shutil.unpack_archive(path, folder := tmp_path / "take", "zip")
    assert "another method than deflate" in refusal("inspect", zipped(folder, zipfile.ZIP_BZIP2))
    (folder / "rgbd/0.depth").write_bytes(lzfse_encode(bytes(30_000_000)))
    assert "rgbd/0.depth: damaged" in refusal("inspect", folder)
    monkeypatch.setattr(archives, "MAX_ZIP_BYTES", 1000)
    assert "unpacks to more than the limit" in refusal("inspect", path)


@pytest.fixture(scope="module")
def originals(tmp_path_factory):
    """Each recording, and the files in it that our own code parses."""
    root = tmp_path_factory.mktemp("originals")
    shutil.unpack_archive(write_record3d(root / "a.r3d", FRAMES[:2]), root / "r3d", "zip")
    stray = write_stray_scanner(root / "stray", FRAMES[:3])
    masks = annotated(root / "coco", [{"counts": "l0e1;00WY2"}, [[5, 5, 40, 8, 30, 40]]])
    shutil.rmtree(masks / "depth")
    np.save(masks / "depth.npy", DEPTHS[:3])
    files = ["r3d/metadata", "r3d/rgbd/0.depth", "stray/odometry.csv", "stray/camera_matrix.csv", "stray/rgb.mp4"]
    files += ["coco/_annotations.coco.json", "coco/depth.npy"]
    whole = [root / "a.r3d", zipped(stray), kinect(root / "a.mkv")]
    return [(root / name.partition("/")[0], root / name) for name in files] + [(path, path) for path in whole]


def survives(recording, file, place, replacement, cut):
    original = file.read_bytes()
    at = int(place * min(len(original), 4000))  # where the headers are
    file.write_bytes(original[:at] + (b"" if cut else replacement + original[at + len(replacement) :]))
    try:
        for read in open_recording(recording):
            assert read.color.shape[:2] == read.depth.shape and np.isfinite(read.depth).all()
            assert read.camera_to_world is None or np.isfinite(read.camera_to_world).all()
    except KvilError as error:
        assert "\n" not in str(error)
    finally:
        file.write_bytes(original)


DAMAGE = {
    "which": st.integers(0, 9),
    "place": st.floats(0, 1),
    "replacement": st.binary(min_size=1, max_size=4) | st.sampled_from([b"-", b"0", b"9e99", b"nan", b",", b"[]"]),
    "cut": st.sampled_from([False, False, False, True]),
}


@settings(max_examples=80)
@given(**DAMAGE)
def test_damage_is_refused_or_harmless(originals, which, place, replacement, cut):
    survives(*originals[which], place, replacement, cut)


@pytest.mark.long
@settings(max_examples=2500)
@given(**DAMAGE)
def test_much_more_damage_is_refused_or_harmless(originals, which, place, replacement, cut):
    survives(*originals[which], place, replacement, cut)
