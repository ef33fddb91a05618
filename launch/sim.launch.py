"""The nodes beside the simulated camera and arm."""

from kvil_ros.nodes.launching import description


def generate_launch_description():
    return description("sim")
