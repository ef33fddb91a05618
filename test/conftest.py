import os
import shutil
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
    from kvil_ros.sim.teacher import demonstrations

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


@pytest.fixture(scope="module")
def browser():
    from selenium import webdriver

    options = webdriver.ChromeOptions()
    flags = "headless disable-quic no-first-run disable-background-networking disable-component-update disable-sync"
    flags += " use-angle=swiftshader enable-unsafe-swiftshader window-size=1100,2100"
    for flag in (flags + " no-sandbox" * (os.geteuid() == 0)).split():
        options.add_argument(f"--{flag}")
    options.add_argument("--host-resolver-rules=MAP * ~NOTFOUND")
    options.set_capability("goog:loggingPrefs", {"browser": "SEVERE"})
    with webdriver.Chrome(options, webdriver.ChromeService(shutil.which("chromedriver"))) as driver:
        yield driver


@pytest.fixture(scope="session")
def with_sam():
    """For tests of what depth alone cannot do."""
    from kvil_ros.perception.segmentation import sam

    if not sam.is_available():
        pytest.skip("the weights of SAM 2.1 cannot be downloaded")
