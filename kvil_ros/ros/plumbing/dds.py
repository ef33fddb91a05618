"""Defaults for Fast DDS, which count if set before ROS starts. Whatever the user has set stays."""

import os
from pathlib import Path

from rclpy.utilities import get_rmw_implementation_identifier

from kvil_ros.ros.plumbing.config import config_folder


def announce_often() -> None:
    """Load the shipped profile, with which a new process finds the nodes sooner."""
    if "FASTDDS_DEFAULT_PROFILES_FILE" not in os.environ and not Path("DEFAULT_FASTRTPS_PROFILES.xml").exists():
        os.environ.setdefault("FASTRTPS_DEFAULT_PROFILES_FILE", str(config_folder() / "fastdds_nodes.xml"))


def avoid_shared_memory() -> None:
    """Its health check can block for a third of a second or more, when a process has joined or died."""
    os.environ.setdefault("FASTDDS_BUILTIN_TRANSPORTS", "UDPv4")


def shared_memory_is_forced() -> bool:
    """ROS then chooses the transports itself."""
    local = (
        os.environ.get("ROS_AUTOMATIC_DISCOVERY_RANGE") == "LOCALHOST" or os.environ.get("ROS_LOCALHOST_ONLY") == "1"
    )
    return local and "fastrtps" in get_rmw_implementation_identifier()
