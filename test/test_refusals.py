"""Bad tracks and skills give one line, status 2, and leave every file as it was."""

import io
import pickle
import resource
import subprocess
import sys
import zipfile
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import synthetic

import kvil_ros as kvil
from kvil_ros.common.archive import pack_document
from kvil_ros.skill.file import FORMAT, VERSION, skill_to_bytes
from kvil_ros.skill.schema import document_of


@pytest.fixture(scope="module")
def shown():
    return synthetic.touching(0, 3, frames=20)


@pytest.fixture(scope="module")
def skill(shown):
    return kvil.learn([replace(tracks, model_id="aaaa") for tracks in shown])


def arrays(tracks):
    return {"time": tracks.time} | {f"points/{name}": points for name, points in tracks.points.items()}


SPOILED = {
    "millimetres": lambda a: a | {key: 1000 * a[key] for key in a if key != "time"},
    "nothing moves": lambda a: a | {"points/tool": a["points/tool"][:1].repeat(20, 0)},
    "objects differ": lambda a: {key.replace("tool", "other"): value for key, value in a.items()},
    "point counts differ": lambda a: a | {"points/tool": a["points/tool"][:, :200]},
    "pickled": lambda a: a | {"points/tool": a["points/tool"].astype(object)},
    "no array named time": lambda a: {key: a[key] for key in a if key != "time"},
    "increase": lambda a: a | {"time": a["time"][::-1]},
    "in any unit": lambda a: a | {"time": 1e13 * a["time"]},
    "shape": lambda a: a | {"points/tool": a["points/tool"][:5]},
    "2-D and 3-D": lambda a: a | {key: a[key][..., :2] for key in a if key != "time"},
    "21 landmarks": lambda a: a | {"points/hand": a["points/tool"]},
}


@pytest.mark.parametrize("cause", SPOILED)
def test_a_spoiled_demonstration_is_named_and_the_old_skill_kept(tmp_path, refusal, shown, cause):
    kvil.save_tracks(shown[0], tmp_path / "good.npz")
    np.savez(tmp_path / "bad.npz", **SPOILED[cause](arrays(shown[1])))
    (tmp_path / "skill.kvil").write_text("old")
    line = refusal("learn", tmp_path / "good.npz", tmp_path / "bad.npz", "-o", tmp_path / "skill.kvil")
    assert "bad.npz" in line and cause in line
    assert (tmp_path / "skill.kvil").read_text() == "old"
    assert len(list(tmp_path.iterdir())) == 3


def test_foreign_keys_are_ignored_even_when_pickled(tmp_path, shown):
    np.savez(tmp_path / "t.npz", notes=np.array({"by": "a tracker"}), **arrays(shown[0]))
    assert set(kvil.load_tracks(tmp_path / "t.npz").points) == {"board", "tool"}


def test_a_claimed_size_is_checked_before_allocating(tmp_path, refusal):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "<f8", "fortran_order": False, "shape": (10**12,)})
    with zipfile.ZipFile(tmp_path / "huge.npz", "w") as archive:
        archive.writestr("time.npy", header.getvalue())
    assert "claims more data" in refusal("learn", tmp_path / "huge.npz", "-o", tmp_path / "s")


def test_files_that_are_no_skill(tmp_path, refusal, skill, shown):
    (tmp_path / "pickle").write_bytes(pickle.dumps({"a": 1}))
    (tmp_path / "newer").write_bytes(pack_document(FORMAT, VERSION + 1, document_of(skill)))
    content = document_of(skill)
    content["stages"]["tool"][0]["constraints"][0]["keypoint"] = 300
    (tmp_path / "unsound").write_bytes(pack_document(FORMAT, VERSION, content))
    kvil.save_tracks(shown[0], tmp_path / "tracks")
    causes = {
        "pickle": "pickled",
        "newer": "upgrade",
        "unsound": "do not fit",
        "tracks": "no header",
        "absent": "No such file",
    }
    for name, cause in causes.items():
        line = refusal("show", tmp_path / name)
        assert f"{name}:" in line and cause in line


def test_scenes_that_do_not_suit_the_skill(tmp_path, refusal, skill):
    kvil.save_skill(skill, tmp_path / "s.kvil")
    scene = synthetic.scene(0)
    scenes = {
        "another object model": replace(scene, model_id="bbbb"),
        "has 100 points": replace(scene, points=scene.points | {"tool": scene.points["tool"][:, :100]}),
        "needs a tool": replace(scene, points={"board": scene.points["board"]}),
        "are seen": replace(scene, points=scene.points | {"board": np.nan * scene.points["board"]}),
        "check the unit": replace(scene, points={name: points / 100 for name, points in scene.points.items()}),
    }
    for cause, bad in scenes.items():
        kvil.save_tracks(bad, tmp_path / "scene.npz")
        line = refusal("rollout", tmp_path / "s.kvil", tmp_path / "scene.npz", "-o", tmp_path / "out.npz")
        assert "scene.npz" in line and cause in line
    assert not (tmp_path / "out.npz").exists()


def test_an_updated_model_serves_earlier_skills_and_tracks(shown):
    ids = ["aaaa", "aaaa+bbbb", "aaaa"]
    skill = kvil.learn([replace(tracks, model_id=model_id) for tracks, model_id in zip(shown, ids)])
    assert len(kvil.rollout(skill, replace(synthetic.scene(0), model_id="aaaa+bbbb+cccc")).time) > 1
    with pytest.raises(kvil.KvilError, match="another object model"):  # two updates of one model
        kvil.learn([replace(tracks, model_id=model_id) for tracks, model_id in zip(shown, [*ids[:2], "aaaa+dddd"])])


def test_an_input_is_never_the_output(tmp_path, refusal, shown):
    kvil.save_tracks(shown[0], tmp_path / "t.npz")
    assert "would be overwritten" in refusal("learn", tmp_path / "t.npz", "-o", tmp_path / "t.npz")
    assert "not a regular file" in refusal("learn", tmp_path / "t.npz", "-o", tmp_path)


@given(
    place=st.floats(0, 1, exclude_max=True) | st.floats(0.97, 1, exclude_max=True),
    byte=st.integers(1, 255),
    cut=st.booleans(),
)
def test_damage_is_refused_or_harmless(tmp_path, skill, shown, place, byte, cut):
    kvil.save_tracks(shown[0], tmp_path / "whole")
    readers = (
        (skill_to_bytes(skill), lambda path: skill_to_bytes(kvil.load_skill(path))),
        ((tmp_path / "whole").read_bytes(), lambda path: pickle.dumps(arrays(kvil.load_tracks(path)))),
    )
    for whole, read in readers:
        (tmp_path / "file").write_bytes(whole)
        expected, at = read(tmp_path / "file"), int(place * len(whole))
        (tmp_path / "file").write_bytes(whole[:at] + (b"" if cut else bytes([whole[at] ^ byte]) + whole[at + 1 :]))
        try:
            assert read(tmp_path / "file") == expected
        except kvil.KvilError as error:
            assert str(error).startswith(str(tmp_path / "file"))


def test_a_disk_that_fills_up_leaves_the_old_skill(tmp_path, shown, skill):
    kvil.save_skill(skill, tmp_path / "s.kvil")
    kvil.save_tracks(shown[0], tmp_path / "t.npz")
    done = subprocess.run(
        [sys.executable, "-m", "kvil_ros", "learn", "--update", tmp_path / "s.kvil", tmp_path / "t.npz"],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, 50_000)),
        capture_output=True,
        text=True,
        timeout=60,
    )
    assert done.returncode == 2 and done.stderr.count("\n") == 1 and "s.kvil: cannot write" in done.stderr
    assert (tmp_path / "s.kvil").read_bytes() == skill_to_bytes(skill)
    assert len(list(tmp_path.iterdir())) == 2
