from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from support.boards import frame_of, session

from kvil_ros import KvilError
from kvil_ros.cli import main
from kvil_ros.geometry.fit import lengths
from kvil_ros.geometry.rigid import invert, pose_from, rotation_vector_of
from kvil_ros.geometry.tree import TransformTree
from kvil_ros.perception.hand_eye.board import find_board
from kvil_ros.perception.hand_eye.collecting import Collector
from kvil_ros.perception.hand_eye.file import Calibration, load_calibration, save_calibration
from kvil_ros.perception.hand_eye.solver import Sample, solve
from kvil_ros.ros.bringup import graph

EASY_HANDEYE2 = Path(__file__).parents[1] / "fixtures/wrist.calib"


def samples_of(on_wrist, seed=0, scale=1.0, **options):
    rng = np.random.default_rng(seed)
    truth, tools, views = session(on_wrist, rng, **options)
    frames = [frame_of(view, rng, scale=scale) for view in views]
    return truth, [Sample(find_board(frame.color, frame.camera), tool) for frame, tool in zip(frames, tools)]


@pytest.mark.parametrize("on_wrist", [False, True], ids=["fixed", "wrist"])
@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.long) for seed in range(1, 10))])
def test_fifteen_noisy_views_of_a_board_that_the_printer_shrank(on_wrist, seed):
    truth, samples = samples_of(on_wrist, seed, scale=0.97)
    solution = solve(samples, on_wrist)
    error = invert(truth) @ solution.camera
    millimetres, degrees = 1000 * lengths(error[:3, 3]), np.degrees(lengths(rotation_vector_of(error)))
    print(f"{millimetres:.2f} mm, {degrees:.3f} degrees")
    assert millimetres < 2 and degrees < 0.3
    assert solution.scale == pytest.approx(0.97, abs=0.004) and 0.0002 < np.median(solution.errors) < 0.002


def test_too_few_poses_and_turns_about_one_axis_are_refused():
    with pytest.raises(KvilError, match=r"5 poses do not determine .* take 3 more"):
        solve(samples_of(True, count=5)[1], True)
    with pytest.raises(KvilError, match=r"turn the tool .* about its x and y axes"):
        solve(samples_of(True, count=8, turns=(0.02, 0.02, 0.8))[1], True)


def test_the_other_mounting_and_a_board_that_slips_are_named():
    samples = samples_of(False, count=10)[1]
    with pytest.raises(KvilError, match="kvil calibrate fixed"):
        solve(samples, True)
    slipped = [Sample(one.view, one.tool @ pose_from(None, (0.02 * (n > 4), 0, 0))) for n, one in enumerate(samples)]
    with pytest.raises(KvilError, match="has moved on its mount"):
        solve(slipped, False)


def test_a_pose_is_taken_once_and_only_at_rest():
    rng, collector = np.random.default_rng(0), Collector()
    _, tools, views = session(False, rng, 2)
    hidden = pose_from(None, (5, 0, 1))
    offers = [
        (0, views[0], 0),
        (0.3, views[0], 0),
        (0.6, views[0], 0),
        (2, views[0], 0),
        (3, hidden, 1),
        (4, hidden, 1),
    ]
    reasons = [collector.offer(frame_of(view, rng, time), tools[number]) for time, view, number in offers]
    assert [reason[:15] for reason in reasons] == [
        *["the arm moves"] * 2, "", "the arm has bee", "the arm moves", "the camera does"
    ]  # fmt: skip
    assert len(collector.samples) == 1


def test_the_sheet_to_print_has_its_size(tmp_path):
    assert main(["calibrate", "board", "-o", str(tmp_path / "board.pdf")]) == 0
    assert b"/MediaBox [ 0 0 790.8" in (tmp_path / "board.pdf").read_bytes()  # points, which are 279 mm


def test_a_file_of_easy_handeye2_opens_and_outranks_a_nominal_mount(tmp_path):
    calibration, tree = load_calibration(EASY_HANDEYE2), TransformTree()
    assert (calibration.parent, calibration.camera) == ("tool0", "camera_link")
    for parent, child, x in (("base_link", "tool0", 1), ("tool0", "camera_link", 9), ("camera_link", "optical", 0.5)):
        shift, turn = SimpleNamespace(x=x, y=0, z=0), SimpleNamespace(x=0, y=0, z=0, w=1)
        tree.link(parent, child, SimpleNamespace(translation=shift, rotation=turn))
    assert calibration.lookup(tree, "base_link", "optical", 0.0)[:3, 3] == pytest.approx((1.05, 0.48, 0.03))

    fixed = Calibration(False, "base", "hand", "optical", calibration.pose)
    save_calibration(fixed, tmp_path / "new.calib", "A note.")
    again = load_calibration(tmp_path / "new.calib")
    assert again.parent == "base" and np.allclose(again.pose, fixed.pose)


@pytest.mark.parametrize(
    ("old", "new", "complaint"),
    [
        ("eye_in_hand", "eye_in_foot", "unknown calibration_type"),
        ("w: 0.7071067811865476", "w: 2", "unit length"),
        ("x: 0.05", "x: .nan", "finite"),
        ("tracking_base_frame", "other", "parameters.tracking_base_frame is missing"),
    ],
)
def test_a_damaged_file_is_refused(tmp_path, old, new, complaint):
    (tmp_path / "bad.calib").write_text(EASY_HANDEYE2.read_text().replace(old, new))
    with pytest.raises(KvilError, match=f"bad.calib: .*{complaint}"):
        load_calibration(tmp_path / "bad.calib")


def test_the_launch_file_uses_a_calibration_and_then_corrects_nothing_by_sight(tmp_path):
    def launched(file):
        nodes = {spec.role: spec.parameters for spec in graph.nodes(file, {"skills": str(tmp_path)})}
        return nodes["perception"].get("calibration"), nodes["controller"].get("correct_by_sight")

    assert launched("robot") == (None, None)
    (tmp_path / "camera.calib").touch()
    assert launched("robot") == (str(tmp_path / "camera.calib"), False) and launched("sim") == (None, None)
