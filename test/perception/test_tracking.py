import re
import threading
import time
from contextlib import closing
from dataclasses import replace
from itertools import count
from pathlib import Path

import numpy as np
import pytest
from support.rig import Rig

import kvil_ros as kvil
from kvil_ros.documents.tracks import HEADING_UNSURE
from kvil_ros.geometry.fit import diameter, fit_pose, lengths
from kvil_ros.geometry.rigid import invert, look_at, pose_from, rotation_from, rotation_vector_of, transform, unit
from kvil_ros.perception.registration.feature_matching import CloseUp
from kvil_ros.perception.tracking.hands import HandTracker, lift
from kvil_ros.perception.tracking.tracker import Tracker
from kvil_ros.recordings.folder_writer import write_frames
from kvil_ros.sim.cell import Cell, standing
from kvil_ros.sim.hand import hand
from kvil_ros.sim.in_gripper import HeldTrial
from kvil_ros.sim.layout import instance, stream
from kvil_ros.sim.teacher import demonstrations
from kvil_ros.sim.untidy import UntidyTrial

SPOUT = 239  # among the simulator's points


@pytest.fixture(scope="module")
def model():
    return kvil.load_object_model("demo")


def clip(task, number=0, step=2, **layout):
    shown = demonstrations(task, 4, 50)[number]
    shown = replace(shown, time=shown.time[::step], poses=shown.poses[::step], layout=replace(shown.layout, **layout))
    return list(shown.frames()), shown.true_tracks().points


@pytest.fixture(scope="module")
def pouring():
    return clip("pour")


@pytest.mark.long
def test_the_objects_are_found_among_clutter_and_a_row_is_one_point_on_every_instance(model, pouring):
    indices = []
    for frames, truth in (pouring, clip("press", 1, step=8)):
        tracker = Tracker(model, model.names)
        found = [tracker.update(frame) for frame in frames]
        assert all(set(seen) == set(truth) - {"hand"} for seen in found)
        misses = lengths(np.array([seen["kettle"].points for seen in found]) - truth["kettle"][:, [SPOUT]])
        indices.append(misses.mean(0).argmin())
        assert np.median(misses[:, indices[-1]]) < 0.006
    assert indices[0] == indices[1]


def test_a_covered_object_is_unseen_and_then_found_again(model, pouring):
    frames, truth = pouring
    tracker, errors = Tracker(model, ["kettle"]), {}
    for index, frame in enumerate(frames):
        if 7 <= index < 13:
            frame = replace(frame, color=np.full_like(frame.color, 90), depth=np.full_like(frame.depth, 0.3))
        if found := tracker.update(frame):
            errors[index] = lengths(found["kettle"].points - truth["kettle"][index, SPOUT]).min()
    assert not set(errors) & set(range(7, 13)) and set(errors) >= {0, 6, len(frames) - 3, len(frames) - 1}
    assert max(errors.values()) < 0.01


def test_a_lost_object_is_not_replaced_at_once_by_another_of_its_kind(model):
    rng, camera = stream("swap"), look_at(np.array([0.9, 0.0, 0.5]), np.array([0.3, 0.0, 0.05]))
    cups = {"first": instance("cup", rng), "second": instance("cup", rng)}
    with closing(Cell(cups, [], rng)) as cell:

        def sees(tracker, time, name, y):
            for other in cups:
                cell.place(other, standing(0.3, y if other == name else 5.0, 1.5))
            return bool(tracker.update(cell.capture(camera, time)))

        for successor, is_taken in (("first", True), ("second", False)):
            tracker = Tracker(model, ["cup"])
            assert sees(tracker, 0.0, "first", -0.15)
            assert sees(tracker, 0.2, successor, 0.15) == is_taken
        assert sees(tracker, 4.0, "second", 0.15)


@pytest.mark.parametrize("period", [3, 2], ids=["56%", "75%"])
def test_depth_full_of_holes(model, pouring, period):
    frames, truth = pouring
    grid = np.outer(np.arange(480) % period > 0, np.arange(640) % period > 0)
    found = Tracker(model, ["kettle", "cup"]).update(replace(frames[0], depth=frames[0].depth * grid))
    assert lengths(found["kettle"].points - truth["kettle"][0, SPOUT]).min() < 0.008 and "cup" in found


@pytest.mark.parametrize("seed", [5, 35, 46])
def test_an_object_seen_edge_on_is_told_from_the_gripper_that_holds_it(model, seed):
    tracker = Tracker(model, ["brush"])
    with closing(HeldTrial("sweep", seed)) as trial:
        found = [tracker.update(trial.capture(0.2 * index)) for index in range(8)][-1]
        seen, truth = transform(trial.layout.camera_to_world, found["brush"].points), trial.true_points()["brush"]
    assert np.percentile(lengths(truth[:, None] - seen).min(1), 90) < 0.012


def test_an_arms_joint_is_no_cup(model):
    with closing(HeldTrial("pour", 7102, detailed=True)) as trial:
        seen = transform(trial.layout.camera_to_world, Tracker(model, ["cup"]).update(trial.capture(0))["cup"].points)
        assert lengths(seen.mean(0) - trial.true_points()["cup"].mean(0)) < 0.015


@pytest.mark.long
def test_a_hidden_part_stays_put_and_still_follows_the_rest(model, true_skill):
    """The hat hides the peg, and what is left of the rack is round."""
    tracker, times = Tracker(model, ["rack"]), count(0, 0.1)
    with closing(HeldTrial("hang", 22)) as trial:

        def look(frames):
            found = [tracker.update(trial.capture(next(times))) for _ in range(frames)][-1]
            return transform(trial.layout.camera_to_world, found["rack"].points)

        rig, bare = Rig(trial), look(6)
        rig.run(0.2)
        rig.start(true_skill("hang"))
        assert rig.finish() == "done"
        assert lengths(look(50) - bare).max() < 0.004
        trial.cell.place("rack", pose_from(None, (0, 0, 0.008)) @ trial.layout.master_to_world)
        assert lengths(look(3) - bare - (0, 0, 0.008)).max() < 0.005


@pytest.mark.parametrize("turns", range(4))
def test_a_turned_crop_answers_about_the_same_pixels(pouring, turns):
    class Echo:
        def masks(self, color):
            return {"bright": color[..., 0] > np.median(color[..., 0])}

        def match(self, color, name, pixels):
            return color[pixels[:, 1], pixels[:, 0]]

    color = pouring[0][0].color
    close_up = CloseUp.around(color, np.array([[200, 150], [400, 220]]), turns, Echo())
    crop = color[close_up.window]
    np.testing.assert_array_equal(close_up.mask("bright"), Echo().masks(crop)["bright"])
    np.testing.assert_array_equal(close_up.match(Echo(), "", np.array([[7, 30], [210, 3]])), crop[[30, 3], [7, 210]])
    assert close_up.mask("other").shape == crop.shape[:2]


@pytest.mark.long
def test_a_live_tracker_follows_on_while_it_searches(model, pouring):
    frames, searching = pouring[0], threading.Event()

    class Slow:
        """The network, which does not answer another thread until it is let."""

        def masks(self, color):
            assert threading.current_thread() is threading.main_thread() or searching.wait(60)
            return vision.masks(color)

    vision, away = model.vision(), Tracker(model, ["cup"]).update(frames[0])["cup"].mask
    tracker = Tracker(model, ["kettle", "cup"], Slow(), live=True)
    assert set(tracker.update(replace(frames[0], depth=np.where(away, 0, frames[0].depth)))) == {"kettle"}
    assert all(set(tracker.update(frame)) == {"kettle"} for frame in frames[1:4])
    searching.set()
    deadline = time.monotonic() + 60
    while "cup" not in tracker.update(frames[4]):
        assert time.monotonic() < deadline


def test_a_hidden_handle_is_owned_up_to_until_it_shows(model, tmp_path, caplog):
    rng, tracker = stream("hidden handle"), Tracker(model, ["cup"])
    body, camera = instance("cup", rng), look_at(np.array([1.15, 0, 0.35]), np.array([0.55, 0, 0.05]))
    with closing(Cell({"cup": body}, [], rng)) as cell:
        frames = []
        for index, heading in enumerate(np.r_[0, 0, 0, np.linspace(0, 1.5, 5), [1.5] * 3]):
            cell.place("cup", standing(0.55, 0, heading))
            frames.append(cell.capture(camera, 0.3 * index))
    found = [tracker.update(frame)["cup"] for frame in frames]
    assert [one.confidence for one in found[:3]] == [HEADING_UNSURE] * 3 and found[-1].confidence > 0.9
    handle = transform(standing(0.55, 0, 1.5), body.points[body.points[:, 0].argmin()])
    assert lengths(transform(camera, found[-1].points) - handle).min() < 0.008

    write_frames(frames[:3], tmp_path)
    kvil.track(kvil.open_recording(tmp_path), model, ["cup"])
    assert "3 frames cannot tell which way round the cup is" in caplog.text


def test_a_plane_ends_where_its_surface_does(model, pouring):
    """A board at the edge of the image, as a person's chest may be, whose plane goes on through the cup."""
    frame, truth = pouring[0][0], pouring[1]["cup"][0].mean(0)
    rows, columns = np.indices(frame.depth.shape)
    left = frame.camera.project(truth)[0] > 320
    board = (rows < 330) & ((columns < 170) if left else (columns > 470))
    frame = replace(frame, depth=np.where(board, np.float32(truth[2]), frame.depth))
    assert lengths(Tracker(model, ["cup"]).update(frame)["cup"].points.mean(0) - truth) < 0.015


def test_round_objects_face_the_camera_keep_their_heading_and_do_not_slide(model):
    tracker, (frames, truth) = Tracker(model, ["roll", "stick"]), clip("insert")
    found = [tracker.update(frame) for frame in frames]
    for name, first in found[0].items():
        pose = fit_pose(model.shapes[name].points[: len(first.points)], first.points)
        towards_camera = -pose[:3, 3] @ pose[:3, :3]
        assert abs(np.arctan2(towards_camera[1], towards_camera[0])) < 0.1
    along = [
        (seen["stick"].points.mean(0) - true.mean(0)) @ unit(true[-1] - true[0])
        for seen, true in zip(found, truth["stick"])
    ]
    assert np.ptp(along) < 0.008
    assert lengths(rotation_vector_of(fit_pose(found[0]["roll"].points, found[-1]["roll"].points))) < 0.03
    assert lengths(rotation_vector_of(fit_pose(found[-6]["stick"].points, found[-1]["stick"].points))) < 0.05


@pytest.mark.parametrize("number", range(2))
def test_a_stick_that_is_pulled_along_its_length_is_followed_at_once(model, number):
    shown = demonstrations("insert", 4, 50)[number]
    pulls = np.outer([0, 0, 0, 0, 0.04], -shown.poses[0, :3, 2])
    shown = replace(shown, time=0.2 * np.arange(5), poses=pose_from(None, pulls) @ shown.poses[0])
    tracker = Tracker(model, ["stick"])
    *_, before, after = (tracker.update(frame)["stick"].points for frame in shown.frames())
    assert lengths((after - before).mean(0)) == pytest.approx(0.04, abs=0.006)


@pytest.mark.parametrize(("seed", "number"), [(602, 0), (602, 2), (1000, 1), (4002, 2)])
def test_a_rod_is_found_from_end_to_end_in_the_hand_that_holds_it(model, seed, number):
    """In turn: before the palm, short, long, and with a knob in the colour of skin."""
    shown = demonstrations("insert", 4, seed)[number]
    with closing(shown.frames()) as frames:
        found = Tracker(model, ["stick"]).update(next(frames))["stick"]
    truth = shown.true_tracks().points["stick"][0]
    assert max(lengths(found.points - point).min() for point in truth) < 0.02


def test_a_tip_is_not_drawn_into_what_has_no_depth(model):
    """This peg ends just short of the table's far edge."""
    with closing(HeldTrial("hang", 4004)) as trial:
        found = Tracker(model, ["rack"]).update(trial.capture(0.0))["rack"]
    points = transform(invert(trial.layout.master_to_world) @ trial.layout.camera_to_world, found.points)
    assert abs(points[:, 0].max() - trial.layout.master.marks["peg"][0]) < 0.01


def test_a_shape_does_not_grow_into_a_neighbour_of_its_colour(model):
    """Dark bristles, seen edge-on, come to stand just above a dark pan."""
    tracker, sizes = Tracker(model, ["brush"]), []
    with closing(HeldTrial("sweep", 4005)) as trial:
        layout, start = trial.layout, trial.arm.tool_to_world
        edge = transform(layout.master_to_world @ layout.start, layout.slave.marks["edge"])
        way = transform(layout.master_to_world, layout.task.goal.target(layout.master)) - edge
        for index, share in enumerate(np.r_[0, 0, np.linspace(0, 1, 10), 1, 1, 1, 1]):
            trial.arm.teleport(pose_from(None, share * way) @ start)
            sizes.append(diameter(tracker.update(trial.capture(0.26 * index))["brush"].points))
    assert np.ptp(sizes) < 0.005


@pytest.mark.parametrize("left", [False, True])
def test_either_hand_is_lifted_to_within_a_centimetre(left):
    frames, truth = clip("fetch", slave=hand(stream("a hand"), left))
    tracker = HandTracker()
    found = [tracker.update(frame) for frame in frames]
    errors = [lengths(seen[0] - points) for seen, points in zip(found, truth["hand"]) if seen]
    assert len(errors) > 0.8 * len(frames) and np.mean(errors) < 0.01


def test_a_second_hand_does_not_take_over():
    rng, tracker, sides = stream("two hands"), HandTracker(), []
    camera, flat = look_at(np.array([0.3, 0, 0.75]), np.array([0.55, 0, 0.1])), rotation_from([0, 0.3, 0])
    with closing(Cell({"first": hand(rng), "second": hand(rng)}, [], rng)) as cell:
        cell.place("first", pose_from(flat, (0.65, 0.11, 0.15)))
        for index in range(16):
            cell.place("second", pose_from(flat, (0.65, -0.13, 0.15 if index > 3 else -1)))
            frame = cell.capture(camera, index / 15)
            if found := tracker.update(frame):
                sides.append(transform(camera, found[0])[:, 1].mean())
        assert len(sides) > 10 and min(sides) > 0.05
        assert len(tracker.landmarks(frame.color)) == 2


def test_a_fingertip_whose_pixel_has_the_backgrounds_depth():
    frames, truth = clip("fetch", step=100)
    points, camera, depth = truth["hand"][0], frames[0].camera, frames[0].depth.copy()
    pixels = camera.project(points)
    column, row = pixels[8].round().astype(int)
    depth[row - 5 : row + 6, column - 5 : column + 6] = 1.4
    landmarks = np.c_[pixels, (points[:, 2] - points[0, 2]) * camera.fx / points[0, 2]]
    assert lengths(lift(landmarks, replace(frames[0], depth=depth))[0][8] - points[8]) < 0.008


def test_the_manuals_own_segmenter_works(model, pouring, tmp_path):
    """The example in docs/python.md, on a recording whose cup is painted as it expects."""
    frames = pouring[0][:3]
    mask = Tracker(model, ["cup"]).update(frames[0])["cup"].mask[..., None]
    write_frames(
        [
            replace(
                f, color=np.where(mask, f.color.max(-1, keepdims=True) * (0, 1, 0), f.color // 2 + 60).astype(np.uint8)
            )
            for f in frames
        ],
        tmp_path,
    )
    manual = (Path(__file__).parents[2] / "docs/python.md").read_text()
    example = next(block for block in re.findall(r"```python\n(.*?)```", manual, re.S) if "segmenter=" in block)
    names = {}
    exec(example.replace('"recording"', repr(str(tmp_path))).replace('"objects.kvil"', '"demo"'), names)
    assert lengths(names["tracks"].points["cup"].mean(1) - pouring[1]["cup"][0].mean(0)).max() < 0.015


def test_a_roll_is_not_listed_as_a_cup_although_nobody_asks_for_rolls():
    tracker = Tracker(kvil.load_object_model("demo-whole"), ["saucer", "cup"])
    with closing(UntidyTrial(0)) as trial:
        for number in range(4):
            tracker.update(frame := trial.capture(0.2 * number))
            assert {name: len(finds) for name, finds in tracker.others(frame).items()} == {"saucer": 1, "cup": 1}
