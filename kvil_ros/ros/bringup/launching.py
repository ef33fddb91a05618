"""The graph as a `launch` description, for the files in launch/."""

import shlex
import sys
from typing import Any

from launch.actions import DeclareLaunchArgument, OpaqueFunction
from launch_ros.actions import Node

from kvil_ros.ros.bringup import graph, rviz
from launch import LaunchContext, LaunchDescription


def description(file: str) -> LaunchDescription:
    """For the launch file robot, sim or replay."""
    declared = graph.arguments(file)

    def start(context: LaunchContext) -> list[Any]:
        values = {name: context.launch_configurations[name] for name in declared}
        common = {"namespace": values["namespace"] or None, "output": "screen"}
        # The executable takes python3 from the PATH, which need not have the virtual environment that this runs in.
        common["prefix"] = shlex.quote(sys.executable) if sys.prefix != sys.base_prefix else None
        actions = [
            Node(
                package="kvil_ros",
                executable="kvil",
                exec_name=spec.role,
                arguments=["node", spec.role],
                parameters=[spec.parameters],
                **common,
            )
            for spec in graph.nodes(file, values)
        ]
        if values["rviz"] == "true":
            clock = [{"use_sim_time": values["use_sim_time"] == "true"}]
            actions.append(
                Node(
                    package="rviz2",
                    executable="rviz2",
                    arguments=rviz.arguments(file, values),
                    parameters=clock,
                )
            )
        return actions

    declarations = [
        DeclareLaunchArgument(name, default_value=a.default, description=a.about, choices=list(a.choices) or None)
        for name, a in declared.items()
    ]
    return LaunchDescription([*declarations, OpaqueFunction(function=start)])
