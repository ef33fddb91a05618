"""RViz's configuration, fitted to a launch file's arguments and parameters."""

import atexit
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import yaml

from kvil_ros.ros.bringup import graph
from kvil_ros.ros.plumbing.config import config_folder
from kvil_ros.ros.plumbing.parameters import ControllerParameters


def configuration(file: str, given: Mapping[str, str]) -> dict[str, Any]:
    """config/kvil.rviz with the base frame, the namespace and the robot's description of this launch."""
    values = graph.resolve(file, given)
    prefix = f"/{values['namespace'].strip('/')}".rstrip("/")
    controller = graph.parameters(file, values)["controller"]
    description = controller.get("description_topic", ControllerParameters.description_topic)

    content = yaml.safe_load((config_folder() / "kvil.rviz").read_text())
    manager = content["Visualization Manager"]
    manager["Global Options"]["Fixed Frame"] = controller["base_frame"]
    for entry in (*manager["Displays"], *manager["Tools"]):
        if "Topic" in entry:
            entry["Topic"]["Value"] = prefix + entry["Topic"]["Value"]
        if "Description Topic" in entry:
            entry["Description Topic"]["Value"] = (
                description if description.startswith("/") else f"{prefix}/{description}"
            )
            entry["Enabled"] = file == "robot"  # elsewhere nothing publishes the links' transforms
    return content


def arguments(file: str, given: Mapping[str, str]) -> list[str]:
    """For rviz2. The configuration that they name is removed when this process ends."""
    with tempfile.NamedTemporaryFile("w", encoding="utf-8", prefix="kvil-", suffix=".rviz", delete=False) as stream:
        yaml.safe_dump(configuration(file, given), stream, sort_keys=False, allow_unicode=True)
    atexit.register(Path(stream.name).unlink, missing_ok=True)
    return ["-d", stream.name]
