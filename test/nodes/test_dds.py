import os
from xml.etree import ElementTree

import pytest

from kvil_ros.ros.plumbing.dds import announce_often

PROFILE = "FASTRTPS_DEFAULT_PROFILES_FILE"


@pytest.fixture(autouse=True)
def blank(monkeypatch, tmp_path):
    monkeypatch.setattr(os, "environ", {})
    monkeypatch.chdir(tmp_path)


def test_nodes_announce_themselves_four_times_a_second():
    announce_often()
    assert ElementTree.parse(os.environ[PROFILE]).find(".//{*}leaseAnnouncement/{*}nanosec").text == "250000000"


@pytest.mark.parametrize("variable", [PROFILE, "FASTDDS_DEFAULT_PROFILES_FILE"])
def test_the_users_profile_stays(variable):
    os.environ[variable] = "mine.xml"
    announce_often()
    assert {name: value for name, value in os.environ.items() if "FAST" in name} == {variable: "mine.xml"}


def test_so_does_one_in_the_working_folder(tmp_path):
    (tmp_path / "DEFAULT_FASTRTPS_PROFILES.xml").touch()
    announce_often()
    assert PROFILE not in os.environ
