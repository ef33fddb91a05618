import os
from functools import cache

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "LOCALHOST"

import pytest
from hypothesis import HealthCheck, settings

import kvil_ros as kvil
from kvil_ros.cli import main

settings.register_profile(
    "quick", derandomize=True, max_examples=30, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def true_skill():
    """A task's skill, learned from the simulator's true tracks."""
    from kvil_ros.sim.demonstrations import demonstrations

    return cache(lambda task, count=4: kvil.learn([d.true_tracks() for d in demonstrations(task, count, 0)]))


@pytest.fixture
def run(capfd):
    """Run `kvil` in this process. Returns what it printed on both streams."""

    def run(*words):
        capfd.readouterr()
        status = main([str(word) for word in words])
        output = capfd.readouterr()
        assert status == 0, output.err
        return output.out + output.err

    return run


@pytest.fixture
def refusal(capfd):
    """Run `kvil`, which must refuse in one line. Returns that line."""

    def refusal(*words):
        capfd.readouterr()
        status = main([str(word) for word in words])
        lines = capfd.readouterr().err.splitlines()
        assert (status, len(lines)) == (2, 1), lines
        return lines[0]

    return refusal
