"""The manual's commands and programs that need running nodes, exactly as they are written. `make test-manual`."""

import csv
import os
import time
from contextlib import closing
from pathlib import Path

import pytest
from std_srvs.srv import Trigger
from support.gripped_tasks import teach
from support.manual import Terminals, blocks, commands
from support.ros import Probe, finish, kvil_process
from support.tidying import untidy_table

import kvil_ros as kvil
from kvil_ros.cli.showing import film_in_the_lab

pytestmark = pytest.mark.long


@pytest.fixture
def terminals(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", os.environ.get("XDG_CACHE_HOME") or str(Path.home() / ".cache"))
    monkeypatch.setenv("HOME", str(tmp_path))  # the user's own skills stay as they are
    with closing(Terminals(tmp_path)) as opened:
        yield opened


@pytest.fixture
def cups_and_saucers(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    kvil.save_skill(teach("place", 0), tmp_path / "place.kvil")
    with untidy_table(tmp_path, "saucer,cup"):
        yield


def assert_the_task_is_done():
    with closing(Probe()) as probe:
        assert (score := probe.call(Trigger, "kvil/sim/score", 10)).success, score.message


def run_program(page, heading, number=0, **names):
    """Returns the names that it has defined."""
    exec(blocks(page, heading, "python")[number], names := {"kvil": kvil} | names)
    return names


@pytest.mark.usefixtures("with_sam")
def test_the_tutorial(terminals, tmp_path):
    film_in_the_lab("pour", 0, tmp_path / "out/lab/demos", workers=2)  # test_lab.py runs all of `make demo-lab`
    assert "Take hold of" in terminals.follow("index.md", "Learn from the demonstrations")["learn"]
    assert "Held out" in terminals.follow("index.md", "Calibrate the camera")["calibrate"]
    printed = terminals.follow("index.md", "Look, plan and execute")
    assert "kettle-1" in printed["objects"] and "the gripper closes" in printed["plan"]
    assert_the_task_is_done()


def test_a_deployment_without_ros_and_learning_from_its_bags(terminals, tmp_path):
    assert "done: " in terminals.follow("deployment.md", "Without ROS")["execute"]
    assert_the_task_is_done()
    assert "of the kettle" in terminals.follow("deployment.md", "Learning from bags")["replay"]
    terminals.follow("deployment.md", "The pretrained models")
    assert list(tmp_path.glob("kvil-weights/*/*.safetensors"))


def test_the_gripper_and_home(terminals):
    assert "The arm did the task" in terminals.follow("gripper.md", "With a gripper")["demo"]
    assert "at home" in terminals.follow("gripper.md", "Home, and the gripper alone")["home"]


@pytest.mark.usefixtures("cups_and_saucers")
def test_planning_cancelling_and_choosing_from_python(tmp_path, terminals):
    assert run_program("python.md", "Plan without moving")["message"].points
    (tmp_path / "place.csv").unlink()
    online = commands(blocks("python.md", "Plan without moving", "sh")[0])[0]  # test_offline.py has the other line
    assert finish(kvil_process(*online))[0] == 0
    assert len(list(csv.DictReader((tmp_path / "place.csv").read_text().splitlines()))) > 100

    soon = time.monotonic() + 15
    run = run_program("python.md", "The running nodes", 1, somebody_comes=lambda: time.monotonic() > soon)["run"]
    assert run.wait().cause == kvil.Cause.CANCELLED
    assert "recovered" in terminals.follow("disturbances.md", "After a stop")["recover"]


@pytest.mark.usefixtures("cups_and_saucers")
def test_a_chosen_cup_is_placed_from_python():
    assert run_program("python.md", "See and choose")["result"].success


@pytest.mark.usefixtures("cups_and_saucers")
def test_a_chosen_cup_is_placed_from_the_command_line_and_a_result_is_read(terminals):
    assert "done: the cup was seen in its place" in terminals.follow("python.md", "See and choose")["execute"]
    with kvil.Client() as robot:
        assert run_program("disturbances.md", "What `done` means", robot=robot)["result"].message
