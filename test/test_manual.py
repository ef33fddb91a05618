"""The manual's commands and programs that need no hardware and no running nodes, exactly as they are written."""

import shlex

import pytest
from support.manual import DOCS, blocks
from support.recorders import held_in_the_hand, lidar, write_record3d

import kvil_ros as kvil
from kvil_ros.geometry.fit import lengths
from kvil_ros.geometry.rigid import invert, transform
from kvil_ros.perception.scanning.scan import make_scan
from kvil_ros.recordings.bag_writer import write_bag
from kvil_ros.recordings.folder_writer import write_frames
from kvil_ros.sim.layout import instance, stream
from kvil_ros.sim.sweeps import sweep
from kvil_ros.sim.teacher import demonstrations

VIEWS = 12


@pytest.fixture
def follow(run, tmp_path, monkeypatch):
    """Run a block's commands in an empty folder. Returns what they printed."""
    monkeypatch.chdir(tmp_path)
    return lambda block: "".join(run(*shlex.split(line, comments=True)[1:]) for line in block.splitlines())


def test_the_first_program(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for number, shown in enumerate(demonstrations("pour", 4, 0), 1):
        kvil.save_tracks(shown.true_tracks(), f"out/demo/tracks/pour{number}.npz")
    exec(blocks("python.md", "Python API", "python")[0], names := {})
    assert "p2P" in capsys.readouterr().out and len(names["motion"].time) > 30
    assert len(kvil.load_skill("out/pour.kvil").demonstrations) == 4


def test_the_report_of_the_last_execution(follow, tmp_path):
    (tmp_path / "runs").mkdir()
    record = (DOCS.parent / "test/fixtures/execution-v1.run").read_bytes()
    (tmp_path / "runs/2025-03-04T05-06-07.089_cup_blocked.run").write_bytes(record)
    follow(blocks("troubleshooting.md", "After a failure", "sh")[0].replace("~/.ros/kvil/", ""))  # no shell, no home
    assert "cup: blocked" in (tmp_path / "run.html").read_text()


def test_printing_the_calibration_board(follow, tmp_path):
    follow(blocks("first-day.md", "Calibrate the camera", "sh")[0].splitlines()[0])  # the other lines need nodes
    assert (tmp_path / "board.pdf").read_bytes().startswith(b"%PDF")


@pytest.mark.long
def test_inspecting_a_phones_take(follow, tmp_path):
    write_record3d(tmp_path / "take1.r3d", held_in_the_hand(demonstrations("pour", 1, 0)[0]), lidar)
    assert follow(blocks("recording.md", "A good take", "sh")[0]).startswith("take:        looks usable")


@pytest.mark.long
def test_learning_with_no_names_as_the_readme_does(follow, tmp_path):
    for number, shown in enumerate(demonstrations("pour", 3, 0), 1):
        write_bag(shown.frames(), tmp_path / f"demo{number}")
    assert "is at one point" in follow(blocks("../README.md", "With your own objects and arm", "sh")[0])
    assert not kvil.load_skill("pour.kvil").summary()["doubts"] and (tmp_path / "pour.objects.preview.png").exists()


@pytest.mark.long
def test_demonstrating_checking_and_choosing(follow, tmp_path):
    takes = demonstrations("pour", 4, 0)
    for number, shown in enumerate(takes, 1):
        write_bag(shown.frames(), tmp_path / f"pour{number}")
    spout = transform(
        invert(takes[0].layout.camera_to_world) @ takes[0].poses[-1], takes[0].layout.slave.marks["spout"]
    )
    for heading in ("Demonstrate", "Check what was found", "Two of a kind"):
        for block in blocks("objects.md", heading, "sh"):
            assert "of the kettle is at one point" in follow(block)
            skill = kvil.load_skill("pour.kvil")
            keypoint, kettle = (
                skill.goal_of("kettle").constraints[0].keypoint,
                skill.demonstrations[0].movements["kettle"],
            )
            assert skill.master == "cup" and lengths(kettle.points_at(kettle.time[-1:])[0, keypoint] - spout) < 0.025
    assert all((tmp_path / name).stat().st_size for name in ("pour.html", "pour1.mp4", "pour.objects.preview.png"))


@pytest.mark.long
def test_scanning_and_training(follow, tmp_path):
    def swept(kind, number):
        rng = stream("manual", kind, number)
        return sweep(instance(kind, rng), VIEWS, rng)

    (tmp_path / "sweep1").mkdir()
    write_frames(swept("kettle", 1), tmp_path / "sweep1")
    for name, kind, number in [("kettle", "kettle", 2), *[("cup", "cup", n) for n in (1, 2, 3)], ("bowl", "hat", 1)]:
        make_scan(swept(kind, number), VIEWS, name, tmp_path / f"scans/{name}{number}")
    printed = [follow(block) for block in blocks("objects.md", "A whole category: scan and train", "sh")]
    assert "Found a kettle" in printed[0] and "3 cup, 2 kettle, 1 bowl" in printed[-1]
    assert kvil.load_object_model("objects.kvil").scanned == ["cup", "kettle", "bowl"]
