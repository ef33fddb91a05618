"""A file of every format version that was ever released opens whole. The fixtures were written by those versions."""

import json
from pathlib import Path

import numpy as np
import pytest

import kvil_ros as kvil
from kvil_ros.common.archive import read_arrays
from kvil_ros.documents import executions
from kvil_ros.execution import memory
from kvil_ros.perception.models import model
from kvil_ros.skill import file

FIXTURES = Path(__file__).parent / "fixtures"


def version_of(path):
    return json.loads(read_arrays(path, "a fixture")["header"].tobytes())["version"]


@pytest.mark.parametrize("version", range(1, file.VERSION + 1))
def test_skills(version, run, tmp_path):
    path = FIXTURES / f"skill-v{version}.kvil"
    assert version_of(path) == version
    master, words = ("chest", "Pull the drawer") if version == 5 else ("board", "p2p of point 0")
    assert kvil.load_skill(path).master == master and words in run("show", path)
    run("report", path, "-o", tmp_path / "page.html")
    assert "The dry run starts" in (tmp_path / "page.html").read_text()


def test_grips_and_touches_are_kept_and_older_skills_have_none():
    old, new = (kvil.load_skill(FIXTURES / f"skill-v{version}.kvil") for version in (2, 3))
    touch = new.goal_of("tool").touch
    assert (new.grips["tool"].point, touch.kind, touch.direction.tolist()) == (7, "slide", [0, 0, -1])
    assert old.grips == {} and old.goal_of("tool").touch is None and old.grip_of("tool").lets_go


def test_the_trackers_doubts_are_kept_and_older_skills_have_none():
    old, new = (kvil.load_skill(FIXTURES / f"skill-v{version}.kvil").demonstrations[0] for version in (3, 4))
    assert (old.doubts, new.doubts) == ([], ["from 1.0 s to 2.0 s the tool is lost while it moves"])


@pytest.mark.parametrize("version", range(1, model.VERSION + 1))
def test_object_models(version):
    path = model.DEMO_MODEL if version == 1 else FIXTURES / f"objects-v{version}.kvil"
    known = kvil.load_object_model(path)
    assert version_of(path) == version and known.names and len(known.id) == 12
    assert all(name in (*known.scanned, *known.tables) or known.instances[name] for name in known.names)
    assert all(np.isfinite(known.anchors(name)).all() for name in known.names)


@pytest.mark.parametrize("version", range(1, executions.VERSION + 1))
def test_executions(version):
    path = FIXTURES / f"execution-v{version}.run"
    record = executions.load_execution(path)
    assert version_of(path) == version and (record.cause, record.ended, len(record.images)) == ("blocked", 3.0, 2)
    assert np.linalg.norm(record.wrench[:, :3], axis=1).max() == 50
    assert [event.kind for event in record.events] == ([] if version == 1 else ["check", "retry"])


@pytest.mark.parametrize("version", range(1, memory.VERSION + 1))
def test_what_a_gripper_holds(version):
    path = FIXTURES / f"gripper-v{version}.load"
    state = memory.recall(path)
    assert version_of(path) == version and (state.held.name, state.held.opening, len(state.trail)) == ("cup", 0.05, 2)
    assert state.scene.surroundings.surfaces["cup"].shape == (3, 3)


def test_tracks():
    tracks, stored = kvil.load_tracks(FIXTURES / "tracks-v1.npz"), np.load(FIXTURES / "tracks-v1.npz")
    assert set(tracks.points) == {"board", "tool"} and (tracks.time == stored["time"]).all()
    assert all((points == stored[f"points/{name}"]).all() for name, points in tracks.points.items())


def test_frame_folders():
    first, second = kvil.open_recording(FIXTURES / "frames-v1")
    assert (first.time, second.time, second.camera.fx, second.camera.cx) == (100.0, 100.5, 60.0, 31.5)
    assert second.color[5, 7].tolist() == [21, 20, 10] and second.depth[5, 7] == pytest.approx(0.617)
    assert second.camera_to_world[:3, 3].tolist() == [0.25, 0.0, 0.5] and second.masks["cup"].sum() == 12
