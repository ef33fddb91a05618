"""The pretrained models' files. Each command is a process of its own, with the hub switched off."""

import os
import subprocess
import sys

import numpy as np
import pytest
from support.tabletop import EYE, put_back

import kvil_ros as kvil
from kvil_ros.geometry.rigid import transform
from kvil_ros.perception import weights


def offline(folder, *words):
    """The exit status and the lines on standard error."""
    environment = os.environ | {"HF_HUB_OFFLINE": "1", weights.FOLDER_VARIABLE: str(folder)}
    program = "import sys; from kvil_ros.cli import main; sys.exit(main(sys.argv[1:]))"
    command = [sys.executable, "-c", program, *map(str, words)]
    ended = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=300)
    return ended.returncode, ended.stderr.splitlines()


@pytest.fixture
def carried(tmp_path):
    """A folder with DINOv2 alone, as if copied from another computer."""
    source = weights.fetch(weights.DINO)
    (tmp_path / "weights" / source.name).mkdir(parents=True)
    for name in weights.DINO.checksums:
        (tmp_path / "weights" / source.name / name).symlink_to(source / name)
    return tmp_path / "weights"


def test_missing_weights_get_one_message_that_says_how_to_get_them(tmp_path):
    status, (line,) = offline(tmp_path, "weights")
    assert status == 2 and "DINOv2 are missing" in line and "`kvil weights DIR`" in line and "KVIL_WEIGHTS=DIR" in line
    assert not [path for path in tmp_path.rglob("*") if path.is_file()]


def test_a_damaged_file_is_refused_and_then_mended(carried):
    config = carried / "dinov2-small/config.json"
    whole = config.read_bytes()
    config.unlink()
    config.write_bytes(whole[:-9])
    with pytest.raises(kvil.KvilError, match=r"config.json: damaged: .*`kvil weights"):
        weights.fetch(weights.DINO, carried)
    assert (weights.fetch(weights.DINO, carried, repair=True) / "config.json").read_bytes() == whole


@pytest.mark.long
def test_without_sam_and_a_network_depth_gives_a_skill_on_the_table_with_a_warning(carried, tmp_path):
    demo, poses = put_back(tmp_path / "demo", 0.11)
    status, lines = offline(carried, "learn", demo, "--names", "can", "-o", tmp_path / "skill.kvil")
    assert status == 0 and len(lines) == 1 and "masks come from depth alone" in lines[0], lines
    skill = kvil.load_skill(tmp_path / "skill.kvil")
    assert (skill.master, list(skill.stages), skill.doubts) == ("table", ["can"], [])
    can = skill.demonstrations[0].movements["can"]
    middles = transform(EYE, can.points_at(np.arange(len(poses)) / 8)).mean(1)
    np.testing.assert_allclose(middles[:, :2], poses[:, :2, 3], atol=0.01)
