from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import furniture, people, synthetic

import kvil_ros as kvil
from kvil_ros.skill.file import skill_from_bytes, skill_to_bytes

FIXTURES = Path(__file__).parents[1] / "fixtures"


@settings(max_examples=8)
@given(st.integers(0, 99), st.integers(1, 4), st.text(min_size=1), st.text())
def test_a_skill_survives_its_file(seed, count, slave, name):
    shown = [
        kvil.Tracks(t.time, {"the board": t.points["board"][:, ::5], f"<{slave}>": t.points["tool"][:, ::5]}, name=name)
        for t in synthetic.tipping(seed, count, frames=20)
    ]
    skill = kvil.learn(shown)
    again = skill_from_bytes(skill_to_bytes(skill))
    assert again.summary() == skill.summary() and skill_to_bytes(again) == skill_to_bytes(skill)


def test_a_skill_of_format_version_2_still_works():
    skill = kvil.load_skill(FIXTURES / "skill-v2.kvil")
    assert [step.split()[0] for step in skill.steps()] == ["Bring", "Turn", "Stay", "Turn", "Bring", "Repeat", "Put"]
    start = people.pose((0.4, 0, 0))
    poses = people.poses_of(kvil.rollout(skill, people.scene(start)))
    assert people.tilts_of(poses).max() > 1.1 and np.abs(poses[-1] - start).max() < 0.003


def test_files_of_format_version_1_still_work():
    skill, tracks = kvil.load_skill(FIXTURES / "skill-v1.kvil"), kvil.load_tracks(FIXTURES / "tracks-v1.npz")
    assert synthetic.goal_types(skill) == ["p2p", "p2P"] and len(skill.demonstrations) == 4
    assert synthetic.goal_types(kvil.update(skill, [tracks])) == ["p2p", "p2P"]
    scene = synthetic.scene(0)
    moved = kvil.rollout(
        skill, kvil.Tracks(scene.time, {name: points[:, ::5] for name, points in scene.points.items()})
    )
    assert np.linalg.norm(moved.points["tool"][-1, synthetic.TIP] - synthetic.SPOT) < 0.004


def test_a_skill_of_format_version_5_still_works():
    skill = kvil.load_skill(FIXTURES / "skill-v5.kvil")
    assert [step["object"] for step in skill.summary()["sequence"]] == ["drawer", "toy", "drawer"]
    assert [joint["type"] for joint in skill.summary()["joints"]] == ["prismatic"] * 2
    shapes = furniture.chest_and(None, furniture.drawer, (0.3, 0.3), toy=furniture.block(0.04))
    show = furniture.Show(None, shapes, toy=furniture.at(0, -0.4))
    toy = show.poses_in(kvil.rollout(skill, show.scene()))["toy"]
    np.testing.assert_allclose(toy[-1, :3, 3], (0, 0.08, 0.21), atol=0.01)


@pytest.mark.parametrize("change", [{"first": 1}, {"end": 9}, {"slave": "ghost"}, {"meetings": np.zeros((2, 2))}])
def test_steps_that_do_not_fit_their_stages_are_refused(change):
    skill = kvil.load_skill(FIXTURES / "skill-v5.kvil")
    damaged = replace(skill, sequence=[replace(skill.sequence[0], **change), *skill.sequence[1:]])
    with pytest.raises(kvil.KvilError, match="damaged"):
        skill_from_bytes(skill_to_bytes(damaged))
