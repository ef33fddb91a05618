from dataclasses import replace

import cv2
import numpy as np
import pytest
from support.bags import frame, indices

from kvil_ros import open_recording
from kvil_ros.geometry.rigid import pose_from, rotation_from
from kvil_ros.recordings.folder_writer import write_frames


def posed(index):
    pose = pose_from(rotation_from([0, 0.1 * index, 0]), (index, 0, 0))
    return replace(frame(index), camera_to_world=pose, masks={"cup": frame(index).depth > 0.65})


@pytest.fixture
def folder(tmp_path):
    write_frames(map(posed, range(12)), tmp_path)
    return tmp_path


def test_everything_comes_back(folder):
    recording = open_recording(folder)
    assert indices(recording) == list(range(12))
    assert recording[7].time == pytest.approx(posed(7).time, abs=1e-5) and recording[7].camera == posed(7).camera
    np.testing.assert_allclose(recording[7].camera_to_world, posed(7).camera_to_world, atol=1e-5)
    np.testing.assert_array_equal(recording[2].masks["cup"], posed(2).masks["cup"])


@pytest.mark.parametrize("name", ["rgb", "Images", "COLOR"])
def test_names_as_people_give_them(folder, name):
    for file in [*folder.glob("color/*"), *folder.glob("depth/*")]:
        file.rename(file.with_name(f"frame_{int(file.stem)}.PNG"))
    for stray in ("Thumbs.db", "._frame_1.PNG", "preview.png", "frame_1 (copy).PNG"):
        (folder / "color" / stray).write_text("not an image")
    (folder / "color").rename(folder / name)
    for file in (folder / "camera.yaml", folder / "times.txt", folder / "poses.txt"):
        file.write_text(file.read_text().replace("60.0,", "6e1,") + "\n", "utf-8-sig", newline="\r\n")
    assert indices(open_recording(folder)) == list(range(12))
    assert open_recording(folder)[0].camera == frame(0).camera


def test_jpeg_colour(folder):
    for file in list(folder.glob("color/*")):
        cv2.imwrite(str(file.with_suffix(".JPG")), cv2.imread(str(file)))
        file.unlink()
    assert np.abs(open_recording(folder)[3].color - frame(3).color.astype(int)).mean() < 2


@pytest.mark.parametrize("kind", ["color", "depth"])
def test_a_missing_image_shifts_nothing(folder, kind):
    (folder / kind / "000004.png").unlink()
    recording = open_recording(folder)
    assert indices(recording) == [0, 1, 2, 3, *range(5, 12)]
    assert recording[4].camera_to_world[0, 3] == 5 and recording[4].time == pytest.approx(frame(5).time, abs=1e-5)
    assert "skipping 1" in recording.warnings[0]


def test_files_named_by_time_are_paired_by_time(folder):
    for kind, delay in (("color", 0), ("depth", 0.007)):
        for file in list(folder.glob(f"{kind}/*")):
            file.rename(file.with_name(f"{frame(int(file.stem)).time + delay:.6f}.png"))
    (folder / "times.txt").unlink()
    assert indices(open_recording(folder)) == list(range(12))


def test_a_covered_lens_in_the_first_frame_does_not_decide_the_unit(folder):
    cv2.imwrite(str(folder / "depth/000000.png"), np.full((48, 64), 60, np.uint16))
    assert open_recording(folder)[0].depth.max() == pytest.approx(0.06)


SPOILERS = {
    "camera.yaml is missing": lambda f: (f / "camera.yaml").unlink(),
    "did you mean 'camera_matrix'": lambda f: (f / "camera.yaml").write_text(
        (f / "camera.yaml").read_text().replace("camera_matrix", "camera_matrx")
    ),
    "does not scale": lambda f: (f / "camera.yaml").write_text(
        (f / "camera.yaml").read_text().replace("width: 64", "width: 96")
    ),
    "no depth": lambda f: (f / "depth").rename(f / "other"),
    "8 bits": lambda f: cv2.imwrite(str(f / "depth/000003.png"), np.zeros((48, 64), np.uint8)),
    "000005.png: damaged": lambda f: (f / "color/000005.png").write_bytes((f / "color/000005.png").read_bytes()[:-30]),
    "3 times for 12": lambda f: (f / "times.txt").write_text("1\n2\n3\n"),
    "line 2": lambda f: (f / "times.txt").write_text("1\n1,5\n"),
}


@pytest.mark.parametrize("cause", SPOILERS)
def test_refusals(folder, refusal, cause):
    SPOILERS[cause](folder)
    before = set(folder.iterdir())
    assert cause in refusal("export", folder, "-o", folder / "out")
    assert set(folder.iterdir()) == before
