"""From images to a settled arm, with every node in its own process."""

import json
import signal
from contextlib import closing
from dataclasses import replace
from itertools import islice
from pathlib import Path

import numpy as np
import pytest
from std_srvs.srv import SetBool, Trigger
from support.ros import finish, in_thread, kvil_process, running, specs
from support.synthetic import goal_types
from visualization_msgs.msg import Marker, MarkerArray

import kvil_ros as kvil
from kvil_ros import msg
from kvil_ros.documents.executions import load_execution
from kvil_ros.geometry.fit import lengths
from kvil_ros.learning.library import Library
from kvil_ros.recordings.bag_writer import write_bag
from kvil_ros.recordings.folder_writer import write_frames
from kvil_ros.ros.clients.replay import Player
from kvil_ros.ros.nodes.learner.retracking import discover_again, track_missed
from kvil_ros.ros.plumbing.messages import observation_of, points_of
from kvil_ros.ros.plumbing.qos import LATCHED
from kvil_ros.sim.teacher import demonstrations

OBJECTS = {"model": "demo", "objects": "cup,kettle"}


@pytest.fixture(scope="module")
def bags(tmp_path_factory):
    folder = tmp_path_factory.mktemp("bags")
    for number, shown in enumerate(demonstrations("pour", 3, 0)):
        write_bag(shown.frames(), folder / str(number))
    return sorted(folder.iterdir())


class LossyPlayer(Player):
    """Plays only the messages whose time it likes."""

    def _messages(self):
        return (message for message in super()._messages() if self.likes(message[0]))


def teach_with_trouble(bags, probe, client):
    """A pause, then dropped frames, then a loop whose second lap is cut short."""
    with closing(Player(kvil.open_recording(bags[0]), namespace="lab")) as player:
        player.wait_for_subscribers()
        client.start_demonstration("pour")
        observations = probe.listen(msg.Observation, "kvil/observation")
        played = in_thread(lambda: player.play(0.4))
        probe.wait(lambda: len(observations) > 3)
        probe.call(SetBool, "kvil/replay/pause", 10, data=True)
        probe.pause(2.0)
        paused_at = len(observations)
        probe.pause(1.0)
        assert len(observations) == paused_at and not played
        probe.call(SetBool, "kvil/replay/pause", 10, data=False)
        probe.wait(lambda: played)
        assert "One demonstration" in client.stop_demonstration()

    rng, start = np.random.default_rng(0), kvil.open_recording(bags[1]).times[0]
    with closing(LossyPlayer(kvil.open_recording(bags[1]), namespace="lab")) as player:
        player.wait_for_subscribers()
        client.start_demonstration("pour")
        player.likes = lambda time: rng.random() > 0.15
        player.play(0.5)
        player.likes = lambda time: time < start + 1
        player.play()
        client.stop_demonstration()


@pytest.mark.long
def test_a_teaching_round_from_replayed_bags_and_then_the_arm(bags, tmp_path, run):
    skills = tmp_path / "skills"
    nodes = specs("replay", skills=skills, namespace="lab", **OBJECTS)
    with running(tmp_path, nodes) as (runner, probe), kvil.Client("lab", timeout=60) as client:
        lessons = probe.listen(msg.Lesson, "kvil/lesson", LATCHED)
        teach_with_trouble(bags, probe, client)
        runner.processes["learner"].kill()
        runner.processes["learner"].wait()
        runner.start(next(spec for spec in nodes if spec.role == "learner"))
        status, output = finish(kvil_process("replay", bags[2], "--teach", "pour", "--rate", 0.5, "--namespace", "lab"))
        assert status == 0 and "p2P" in output, output
        probe.wait(lambda: lessons and lessons[-1].demonstrations == 3)
        assert "to p2p, p2P" in lessons[-1].changes[0] and lessons[-1].advice
        assert client.skills() == ["pour"]
    kept = [kvil.open_recording(folder) for folder in sorted(skills.glob("pour.demos/*.frames"))]
    assert len(kept) == 3 and not list(skills.glob("pour.demos/.*"))
    assert kept[1].times[-1] - kept[1].times[0] > 2  # the whole lap, and not the one that was cut short

    run("learn", *bags, "--objects", "demo", "--only", "cup", "kettle", "-o", tmp_path / "offline.kvil")
    live, offline = kvil.load_skill(skills / "pour.kvil"), kvil.load_skill(tmp_path / "offline.kvil")
    assert goal_types(live) == goal_types(offline) == ["p2p", "p2P"]
    assert (
        lengths(
            np.subtract(
                *(live.shapes["kettle"][s.stages["kettle"][-1].constraints[0].keypoint] for s in (live, offline))
            )
        )
        < 0.015
    )

    with running(tmp_path, specs("sim", skills=skills, seed=3, **OBJECTS)) as (runner, probe):
        drawings = probe.listen(MarkerArray, "kvil/markers", LATCHED)
        probe.wait(lambda: probe.status("perception") == "sees cup, kettle" and probe.status("controller") == "idle")
        status, report = finish(kvil_process("doctor"))
        assert status == 0 and report.endswith("Nothing is missing.\n")
        execution = kvil_process("execute", "pour")
        probe.wait(lambda: execution.poll() is not None, 180)
        status, output = finish(execution)
        assert status == 0 and "done" in output and "p2P" in output, output
        verdict = probe.call(Trigger, "kvil/sim/score", 10)
        assert verdict.success and json.loads(verdict.message)["spout from its target (mm)"][0] < 8, verdict.message
        probe.wait(lambda: list(skills.glob("simulated-runs/*_pour_done.run")))
        probe.pause(1)
    record = load_execution(skills / "simulated-runs")
    assert record.simulated and len(record.images) >= 4 and np.nanmin(record.errors[:, 0]) < 0.002
    assert all(demonstration.photo.up.any() for demonstration in (*live.demonstrations, *offline.demonstrations))

    groups = [{marker.ns for marker in drawing.markers[1:]} for drawing in drawings]
    everything = {"candidates", "keypoints", "frames", "manifolds", "path", "attractors", "forces"}
    assert everything in groups and groups[-1] == everything - {"path", "attractors", "forces"}
    assert all(drawing.markers[0].action == Marker.DELETEALL for drawing in drawings)
    keypoints, target, plane = (m for m in drawings[-1].markers if m.ns in ("keypoints", "manifolds"))
    assert {marker.header.frame_id for marker in drawings[-1].markers[1:]} == {"base_link"}
    assert lengths(points_of(keypoints.points)[0] - points_of(target.points)[0]) < 0.005
    assert len({color.r for color in plane.colors}) > 10


@pytest.mark.long
def test_with_no_model_recordings_lead_to_a_model_a_skill_and_live_tracking(bags, tmp_path):
    skills = tmp_path / "skills"
    nodes = specs("replay", ["perception", "learner"], skills=skills, objects="jug,mug")
    with running(tmp_path, nodes) as (_, probe), kvil.Client(timeout=60) as client:
        for bag in bags[:2]:
            status, output = finish(kvil_process("replay", bag, "--teach", "pour", "--rate", 0.5), 240)
            assert status == 0 and "Found the jug and the mug" in output, output
        skill, model = kvil.load_skill(skills / "pour.kvil"), kvil.load_object_model(skills / "pour.objects.kvil")
        assert (skill.master, len(skill.demonstrations), skill.model_id) == ("mug", 2, model.id)
        original, kept = kvil.open_recording(bags[0]), kvil.open_recording(skills / "pour.demos/0001.frames")
        assert len(kept) > 0.9 * len(original) and (kept[-1].depth == original[-1].depth).all()

        # The objects stand until they are found, since on a slow computer that takes longer than the pour.
        observations, start = probe.listen(msg.Observation, "kvil/observation"), kvil.open_recording(bags[1]).times[0]
        with closing(LossyPlayer(kvil.open_recording(bags[1]))) as player:
            player.wait_for_subscribers()
            observations.clear()
            player.likes = lambda time: time < start + 0.1
            player.play(0.5)
            probe.wait(lambda: observations and len(observations[-1].objects) == 2)
            first = observation_of(observations[-1]).points
            player.likes = lambda time: time >= start + 0.1
            played = in_thread(lambda: player.play(0.5))
            probe.wait(lambda: played)
        last = observation_of(observations[-1]).points
        assert observations[-1].model_id == model.id and set(last) == {"jug", "mug"}
        assert lengths(last["jug"] - first["jug"]).mean() > 0.1 > 20 * lengths(last["mug"] - first["mug"]).mean()

    # A better model costs no demonstration: the kept frames are tracked again.
    with running(tmp_path, specs("replay", ["learner"], skills=skills, **OBJECTS)), kvil.Client(timeout=60) as client:
        assert "Tracked 2 demonstration(s) again" in client.learn("pour")
        skill = kvil.load_skill(skills / "pour.kvil")
        assert (skill.master, len(skill.demonstrations), skill.model_id) == (
            "cup",
            2,
            kvil.load_object_model("demo").id,
        )
        client.discard_demonstration("pour")
        assert (skills / "pour.demos/0002.frames.discarded/color/000000.jpg").exists()
        client.delete("pour")
    assert not list(skills.iterdir())


def test_a_new_model_never_orphans_demonstrations_that_have_no_frames(tmp_path, true_skill):
    library = Library(tmp_path)
    kvil.save_skill(true_skill("pour"), tmp_path / "pour.kvil")
    (tmp_path / "pour.demos/0001.frames").mkdir(parents=True)
    with pytest.raises(kvil.KvilError, match="demonstrations without frames"):
        discover_again(library, "pour", ["kettle", "cup"])
    assert not library.model_of("pour").exists()


def test_an_object_that_perception_missed_is_sought_in_the_kept_frames(bags, tmp_path):
    frames, file = tmp_path / "0001.frames", tmp_path / "0001.npz"
    frames.mkdir()
    write_frames(islice(kvil.open_recording(bags[0]), 6), frames)
    kvil.save_tracks(kvil.track(kvil.open_recording(frames), kvil.load_object_model("demo"), ["cup"]), file)
    assert track_missed(frames, Path("demo"), ["cup", "hat"]) == []
    assert list(kvil.load_tracks(file).points) == ["cup"]
    assert "had missed the kettle" in track_missed(frames, Path("demo"), ["cup", "kettle"])[0]
    assert set(kvil.load_tracks(file).points) == {"cup", "kettle"}


@pytest.mark.long
def test_the_demo_pours_without_scans(tmp_path):
    status, output = finish(kvil_process("demo", "pour", "--no-scan", "-o", tmp_path), 400)
    assert status == 0 and "The arm did the task" in output, output
    model = kvil.load_object_model(tmp_path / "skill.objects.kvil")
    assert not model.networks and kvil.load_skill(tmp_path / "skill.kvil").model_id == model.id


def test_the_learner_keeps_and_guards_its_folder(tmp_path, true_skill):
    skills = tmp_path / "skills"
    kvil.save_skill(true_skill("pour"), skills / "pour.kvil")
    kvil.save_skill(true_skill("pour"), tmp_path / "outside.kvil")
    (skills / "link.kvil").symlink_to(tmp_path / "outside.kvil")
    # As a kill between saving a demonstration and learning from it leaves things.
    kvil.save_tracks(replace(demonstrations("pour", 1, 1)[0].true_tracks(), name=""), skills / "pour.demos/0001.npz")
    with (
        running(tmp_path, specs("replay", ["learner", "markers"], skills=skills, model="demo")) as (_, probe),
        kvil.Client(timeout=60) as client,
    ):
        for name in ("../outside", "/tmp/x", "", "a/b", "..", "link"):
            for command in (client.load, client.delete, client.start_demonstration):
                with pytest.raises(kvil.KvilError, match=r"no skill name|is a link"):
                    command(name)
        with pytest.raises(kvil.KvilError, match="did you mean 'pour'"):
            client.load("poor")
        with pytest.raises(kvil.KvilError, match="no demonstration is being recorded"):
            client.stop_demonstration()
        assert "saw nothing" in finish(kvil_process("record", "pour", "--seconds", 0.2))[1]
        recording = kvil_process("record", "pour", "--seconds", 60)
        # Not by the learner's status, which may still be that of the recording before.
        assert any(line.startswith("Recording") for line in recording.stdout)
        recording.send_signal(signal.SIGINT)
        assert "Discarded the demonstration that was being recorded" in finish(recording)[1]

        client.load("pour")
        assert len(kvil.load_skill(skills / "pour.kvil").demonstrations) == 5
        assert "0001.npz.discarded" in client.discard_demonstration("pour")
        assert "same as before" in client.learn("pour")
        assert len(kvil.load_skill(skills / "pour.kvil").demonstrations) == 4

        probe.pause(1)
        late = probe.listen(MarkerArray, "kvil/markers", LATCHED)
        probe.wait(lambda: late and "manifolds" in {marker.ns for marker in late[-1].markers})
        client.delete("pour")
        probe.wait(lambda: len(late[-1].markers) == 1)
        assert client.skills() == [] and (tmp_path / "outside.kvil").exists()
