"""Folders as labs have them, and numbers in them that cannot be true."""

import json
import re

import cv2
import numpy as np
import pytest
from PIL import Image
from support.bags import CAMERA, START, frame, indices

import kvil_ros as kvil
from kvil_ros import open_recording
from kvil_ros.recordings.folder_writer import write_frames

K, ALL = CAMERA.matrix, list(range(6))


@pytest.fixture
def folder(tmp_path):
    """Without calibration or times."""
    write_frames(map(frame, ALL), tmp_path)
    for name in ("camera.yaml", "times.txt"):
        (tmp_path / name).unlink()
    return tmp_path


def calibrate(folder, matrix=K):
    np.savetxt(folder / "cam_K.txt", matrix)
    return folder


def ros_yaml(matrix=K, more=""):
    return f"image_width: 64\nimage_height: 48\ncamera_matrix:\n  data: {matrix.ravel().tolist()}\n{more}"


def echo(key):
    lines = "".join(f"- {value}\n" for value in K.ravel())
    return (
        2 * f"header:\n  frame_id: c\nheight: 48\nwidth: 64\ndistortion_model: plumb_bob\nd: []\n{key}:\n{lines}---\n"
    )


def rewrite_depth(folder, write):
    for index in ALL:
        (folder / f"depth/{index:06d}.png").unlink()
        write(folder / f"depth/{index:06d}", frame(index).depth)


def as_png(unit):
    return lambda stem, metres: cv2.imwrite(f"{stem}.png", np.rint(metres / unit).astype(np.uint16))


CALIBRATIONS = {
    "cam_K.txt": "\n".join(" ".join(map(str, row)) for row in K),
    "intrinsics.txt": "# fx fy cx cy\n60, 61, 31, 24.5",
    "camera_intrinsic.json": json.dumps(
        {"width": 64, "height": 48, "intrinsic_matrix": K.T.ravel().tolist()}, indent="\t"
    ),
    "camera.json": json.dumps({"fx": 60, "fy": 61, "ppx": 31, "ppy": 24.5, "depth_scale": 0.001}),
    "camera.yaml": ros_yaml(more="serial: 12\ndate: 2024-01-01\n"),
    "camera_info.yaml": echo("k"),
    "camera_info.txt": echo("K"),
}


@pytest.mark.parametrize("name", CALIBRATIONS)
def test_calibrations(folder, name):
    (folder / name).write_text(CALIBRATIONS[name])
    (folder / "depth_intrinsics.txt").write_text("50 50 32 24")
    recording = open_recording(folder)
    assert recording[0].camera == CAMERA and indices(recording) == ALL and not recording.warnings


@pytest.mark.parametrize(
    ("matrix", "warning"),
    [(CAMERA.resized(128, 96).matrix, "for 128x96"), (np.diag([1 / 64, 1 / 48, 1]) @ K, "shares")],
)
def test_a_matrix_with_one_other_reading_is_corrected(folder, matrix, warning):
    (folder / "camera.yaml").write_text(ros_yaml(matrix))
    recording = open_recording(folder)
    np.testing.assert_allclose(recording[0].camera.matrix, K)
    assert warning in recording.warnings[0]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (ros_yaml(np.eye(3)), "placeholder"),
        (ros_yaml(np.array([[3.6, 0, 31], [0, 3.6, 24], [0, 0, 1]])), "focal lengths, 3.6"),
        (ros_yaml(np.array([[900, 0, 640], [0, 900, 360], [0, 0, 1]])), "for 1280x720"),
        (ros_yaml(more="distortion_coeficients: [0.1, 0, 0, 0, 0]"), "did you mean 'distortion_coefficients'"),
        (ros_yaml().replace("width: ", "width:\N{NO-BREAK SPACE}"), "line 1 has a no-break space"),
        (ros_yaml(more="a: [1,"), "not valid YAML: line"),
        (ros_yaml().replace("60.0", "sixty"), "must be a list of numbers"),
    ],
)
def test_one_with_none_is_refused_until_the_user_gives_one(folder, refusal, run, text, cause):
    (folder / "camera.yaml").write_text(text)
    line = refusal("inspect", folder)
    assert cause in line and not re.search("Error| 0x|damaged", line)
    run("export", folder, "--intrinsics", "60,61,31,24.5", "-o", folder / "out")
    assert open_recording(folder / "out")[0].camera == CAMERA


def test_a_crop_that_was_exported_opens_again(folder, run):
    run("export", folder, "--intrinsics", "60,60,63.5,47.5", "-o", folder / "out")
    recording = open_recording(folder / "out")
    assert recording[0].camera.cx == 63.5 and not recording.warnings


@pytest.mark.parametrize(
    "write",
    [
        lambda stem, metres: np.save(stem, metres),
        lambda stem, metres: np.save(stem, np.rint(1000 * metres).astype(np.uint16)[..., None]),
        lambda stem, metres: cv2.imwrite(f"{stem}.pgm", np.rint(1000 * metres).astype(np.uint16)),
    ],
)
def test_depth_as_arrays_and_pgm(folder, write):
    rewrite_depth(folder, write)
    assert indices(open_recording(calibrate(folder))) == ALL


def test_a_pickled_array_is_not_loaded(folder, refusal):
    rewrite_depth(folder, lambda stem, metres: np.save(stem, np.array({"depth": metres})))
    assert "pickled" in refusal("inspect", calibrate(folder))


@pytest.mark.parametrize("scale", [0.00002, 50000])
def test_a_depth_scale_either_way_up(folder, refusal, scale):
    rewrite_depth(folder, as_png(0.00002))
    assert "--depth-scale" in refusal("inspect", calibrate(folder))
    assert indices(open_recording(folder, depth_scale=scale)) == ALL


def rename(folder, name):
    for file in list(folder.glob("*/*.png")):
        file.rename(file.with_stem(name(frame(int(file.stem)).time)))


@pytest.mark.parametrize(
    "name",
    [
        lambda t: f"{1e3 * t:.3f}",
        lambda t: f"{1e3 * t:.0f}",
        lambda t: f"{1e9 * t:.0f}",
        lambda t: f"{1e3 * (t - START):.0f}",
    ],
)
def test_times_in_names_in_any_unit(folder, name):
    rename(folder, name)
    recording = open_recording(calibrate(folder))
    assert indices(recording) == ALL and np.diff(recording.times) == pytest.approx(1 / 30, abs=0.001)
    assert "converted" in recording.warnings[0]


def test_times_and_poses_in_thousandths(folder):
    np.savetxt(folder / "times.txt", [40 * n for n in ALL])
    np.savetxt(folder / "poses.txt", [[40 * n, 10 * n, 0, 500, 0, 0, 0, 1] for n in ALL])
    recording = open_recording(calibrate(folder))
    assert recording[5].time == pytest.approx(0.2) and len(recording.warnings) == 3
    np.testing.assert_allclose(recording[5].camera_to_world[:3, 3], (0.05, 0, 0.5))


def test_tum_with_poses_that_begin_late(folder):
    rewrite_depth(folder, as_png(0.0002))
    rename(folder, "{:.6f}".format)
    for part in ("rgb", "depth"):
        (folder / f"{part}.txt").write_text("# timestamp filename\n")
    np.savetxt(
        folder / "groundtruth.txt", [[START + t, t, 0, 0, 0, 0, 0, 1] for t in np.arange(0.1, 0.3, 0.01)], "%.4f"
    )
    recording = open_recording(folder)
    assert indices(recording) == ALL[2:] and recording[-1].camera_to_world[0, 3] == pytest.approx(5 / 30, abs=1e-3)
    assert recording[0].camera.fx == 52.5 and any("2 of 6 frames, which have no pose" in w for w in recording.warnings)


BLOB = np.zeros((48, 64), bool)
BLOB[10:30, 5:25] = True
OTHER = BLOB[::-1, ::-1]


def test_files_that_are_about_something_else_do_not_stand_in_the_way(folder):
    (folder / "pose.txt").write_text("left hand raised")
    for index in ALL:
        np.save(folder / f"color/{index:06d}", np.zeros(3))
    recording = open_recording(calibrate(folder))
    assert indices(recording) == ALL and "there are no poses: pose.txt, line 1" in recording.warnings[0]


def test_bop(folder):
    rewrite_depth(folder, as_png(0.0001))
    entry = {"cam_K": K.ravel().tolist(), "depth_scale": 0.1, "cam_R_w2c": np.eye(3).ravel().tolist()}
    (folder / "scene_camera.json").write_text(json.dumps({n: entry | {"cam_t_w2c": [10 * n, 0, 0]} for n in ALL}))
    (folder / "mask_visib").mkdir()
    for number, mask in enumerate((BLOB, OTHER)):
        Image.fromarray(mask).save(folder / f"mask_visib/000003_{number:06d}.png")
    recording = open_recording(folder)
    assert indices(recording) == ALL and recording[3].camera_to_world[0, 3] == pytest.approx(-0.03)
    assert (recording[3].masks["object2"] == OTHER).all() and not recording[2].masks["object1"].any()


def test_images_side_by_side_in_one_folder(folder):
    for file in list(folder.glob("*/*.png")):
        file.rename(folder / f"frame-{file.stem}.{file.parent.name}.png")
    for part in ("color", "depth"):
        (folder / part).rmdir()
    assert indices(open_recording(calibrate(folder))) == ALL


def with_palette(labels):
    image = Image.fromarray(labels.astype(np.uint8)).convert("P")
    image.putpalette([90, 0, 90, 0, 0, 0, 0, 128, 0])
    return image


def colored(*colors, labels=BLOB):
    return Image.fromarray(np.array(colors, np.uint8)[labels.astype(int)])


MASKS = {
    "one bit.png": Image.fromarray(BLOB),
    "ones.png": colored(0, 1),
    "inverted.png": colored(255, 0),
    "lossy.jpg": colored(0, 255),
    "palette.png": with_palette(BLOB),
    "16 bits.png": Image.fromarray(300 * BLOB.astype(np.uint16)),
    "plotted.png": colored((68, 1, 84, 255), (253, 231, 37, 255)),
    "alpha.png": Image.fromarray(np.dstack([frame(0).color, 255 * BLOB.astype(np.uint8)])),
    "cut out.png": Image.fromarray(frame(0).color * BLOB[..., None]),
    "bools.npy": BLOB[None],
    "logits.npy": np.where(BLOB, 0.3, -8.5),
    "chances.npy": np.where(BLOB, 0.9, 0.2),
}


@pytest.mark.parametrize("form", MASKS)
@pytest.mark.parametrize("name", ["", "cup"])
def test_masks(folder, form, name):
    file = folder / "masks" / name / f"00002.{form.partition('.')[2]}"
    file.parent.mkdir(parents=True)
    np.save(file, MASKS[form]) if form.endswith("npy") else MASKS[form].save(file)
    np.testing.assert_array_equal(open_recording(calibrate(folder))[2].masks[name or "object"], BLOB)


@pytest.mark.parametrize("draw", [with_palette, lambda labels: colored(0, 1, 2, labels=labels)])
def test_labels_in_one_image_are_several_objects(folder, draw):
    (folder / "masks").mkdir()
    draw(BLOB + 2 * OTHER).save(folder / "masks/0.png")
    masks = open_recording(calibrate(folder))[0].masks
    assert (masks["object1"] == BLOB).all() and (masks["object2"] == OTHER).all()


@pytest.mark.parametrize(("name", "content"), [("clip.mp4", b"\0\0\0 ftypisom"), ("tracks.npz", b"time,x,y,z")])
def test_an_intact_file_of_another_kind_is_not_called_damaged(tmp_path, name, content):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(kvil.KvilError, match=r": not a (recording|tracks file)") as caught:
        (open_recording if name.endswith("mp4") else kvil.load_tracks)(tmp_path / name)
    assert "damaged" not in str(caught.value).replace(str(tmp_path), "")
