"""Perception and the learner, to learn from bags that are played with /clock."""

from kvil_ros.nodes.launching import description


def generate_launch_description():
    return description("replay")
