"""From a phone in a person's hand to the simulated cell, whose own camera stands elsewhere."""

import os
from unittest.mock import patch

import pytest
from support.recorders import held_in_the_hand, lidar, to_arkit, write_record3d, write_stray_scanner

import kvil_ros as kvil
from kvil_ros.geometry.fit import lengths
from kvil_ros.geometry.rigid import transform
from kvil_ros.perception.preprocessing.orientation import Orientation
from kvil_ros.ros.bringup.rehearsal import rehearse
from kvil_ros.sim.teacher import demonstrations


@pytest.mark.long
def test_a_skill_from_swaying_phones_with_coarse_depth_runs_on_the_cells_camera(with_sam, run, tmp_path):
    takes, all_shown = [], demonstrations("pour", 4, 0)
    for number, shown in enumerate(all_shown):
        frames = held_in_the_hand(shown)
        if number % 2:  # held upright, for which this app stores the images on their side
            takes.append(write_stray_scanner(tmp_path / f"take{number}", [*map(Orientation(1).upright, frames)], lidar))
        else:
            takes.append(write_record3d(tmp_path / f"take{number}.r3d", frames, lidar))
    run("learn", *takes, "--names", "kettle", "cup", "-o", tmp_path / "pour.kvil")
    skill = kvil.load_skill(tmp_path / "pour.kvil")
    keypoint = skill.stages["kettle"][-1].constraints[0].keypoint
    for shown, learned in zip(all_shown, skill.demonstrations):  # with the same kettle, any point of it might pour
        spout = transform(to_arkit(shown.time)[-1] @ shown.poses[-1], shown.layout.slave.marks["spout"])
        assert lengths(learned.movements["kettle"].points_at(shown.time[-1:])[0, keypoint] - spout) < 0.025
    assert not skill.doubts

    model, log = tmp_path / "pour.objects.kvil", tmp_path / "nodes.log"
    with patch.dict(os.environ):  # in which it sets a domain of its own
        rehearsal = rehearse(tmp_path / "pour.kvil", "pour", 0, ["cup", "kettle"], log, lambda _: None, model)
    assert rehearsal.passed, (rehearsal.result, rehearsal.score)
