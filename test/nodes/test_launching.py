import importlib.util
import os
import signal
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import psutil
import pytest
import yaml
from rcl_interfaces.srv import GetParameters
from rclpy.action import get_action_names_and_types
from support.reference import documented_interfaces
from support.ros import Probe, finish, kvil_process

from kvil_ros import KvilError
from kvil_ros.ros.bringup import graph, rviz

ROOT = Path(__file__).parents[2]
ROLES = ("controller", "watchdog", "perception", "learner", "markers", "recorder", "simulator")
RUN_LAUNCH_FILE = """
import sys
sys.path.remove("")
from launch import LaunchDescription, LaunchService
from launch.actions import IncludeLaunchDescription
from launch.launch_description_sources import PythonLaunchDescriptionSource
service, arguments = LaunchService(), [word.split(":=") for word in sys.argv[2:]]
file = IncludeLaunchDescription(PythonLaunchDescriptionSource(sys.argv[1]), launch_arguments=arguments)
service.include_launch_description(LaunchDescription([file]))
sys.exit(service.run())
"""


def live_interfaces(node):
    listed = [*node.get_topic_names_and_types(), *node.get_service_names_and_types(), *get_action_names_and_types(node)]
    return {(name.removeprefix("/cell/"), kinds[0]) for name, kinds in listed if "/_action/" not in name}


@pytest.mark.parametrize("launcher", ["kvil", "launch_ros"])
def test_the_simulated_cell_starts_in_a_namespace_and_ctrl_c_leaves_nothing(tmp_path, launcher):
    (tmp_path / "mine.yaml").write_text(
        "/**/kvil_controller:\n  ros__parameters:\n    max_force: 20\n    max_lead: 8e-3\n"
    )
    arguments = [
        "namespace:=cell",
        "task:=sweep",
        "objects:=brush,dustpan",
        f"skills:={tmp_path}/1: a",
        f"params:={tmp_path}/mine.yaml",
    ]
    documented = {
        entry for entry in documented_interfaces() if entry[0] not in ("/tf", "kvil/replay/pause", "kvil/phase")
    }
    if launcher == "kvil":
        process = kvil_process("launch", "sim", *arguments, start_new_session=True)
    elif importlib.util.find_spec("launch_ros") is None:
        pytest.skip("launch_ros is not installed")
    else:
        command = [sys.executable, "-c", RUN_LAUNCH_FILE, ROOT / "launch/sim.launch.py", *arguments]
        process = subprocess.Popen(
            command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, start_new_session=True
        )
    try:
        with closing(Probe("cell")) as probe:
            probe.wait(
                lambda: probe.status("perception") == "sees brush, dustpan" and probe.status("controller") == "idle"
            )
            probe.wait(
                lambda: {(f"kvil_{role}", "/cell") for role in ROLES} <= set(probe.node.get_node_names_and_namespaces())
            )
            values = probe.call(
                GetParameters, "kvil_controller/get_parameters", 10, names=["max_force", "max_lead", "use_sim_time"]
            ).values
            probe.wait(lambda: documented <= live_interfaces(probe.node))
            assert {
                entry for entry in live_interfaces(probe.node) if entry[0].startswith(("kvil/", "arm/"))
            } <= documented
        assert (values[0].double_value, values[1].double_value, values[2].bool_value) == (20, 0.008, True)
        assert (tmp_path / "1: a").is_dir()
        children = psutil.Process(process.pid).children(recursive=True)
    finally:
        os.killpg(process.pid, signal.SIGINT)  # as a terminal does
        status, output = finish(process)
    assert status == 0 and "Traceback" not in output, output
    assert len(children) >= len(ROLES) and not any(child.is_running() for child in children)


def test_a_node_that_refuses_to_start_ends_the_others(tmp_path):
    status, output = finish(kvil_process("launch", "replay", f"model:={tmp_path}/absent", f"skills:={tmp_path}"))
    assert status == 2 and "absent: No such file" in output and "Traceback" not in output
    assert finish(kvil_process("node", "watchdog", "--ros-args", "-p", "timeot:=1")) == (
        2,
        "kvil: kvil_watchdog: unknown parameter 'timeot'; did you mean 'timeout'?\n",
    )


@pytest.mark.parametrize("arm", graph.arguments("robot")["arm"].choices)
@pytest.mark.parametrize("camera", ["realsense", "azure_kinect", "orbbec", "zed"])
def test_every_shipped_preset_is_valid_and_the_watchdog_hears_the_controller(arm, camera):
    nodes = {spec.role: spec.parameters for spec in graph.nodes("robot", {"arm": arm, "camera": camera, "model": "m"})}
    controller, watchdog = nodes["controller"], nodes["watchdog"]
    if "position_topic" in controller:
        assert watchdog["position_topic"] == controller["position_topic"] and controller["damping"] == 1000
    else:
        assert watchdog.get("relay_from", watchdog["wrench_topic"]) == controller["wrench_topic"]
    assert nodes["perception"]["camera"] and nodes["perception"]["base_frame"] == nodes["controller"]["base_frame"]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("kvil_controler:\n  ros__parameters: {}", "did you mean '/\\*\\*/kvil_controller'"),
        ("kvil_controller:\n  max_speed: 0.1", "must hold ros__parameters"),
        ("/**:\n  ros__parameters:\n    max_sped: 0.1", "did you mean 'max_speed'"),
        ("kvil_controller:\n  ros__parameters:\n    wrench_frame: toll", "did you mean 'tool'"),
    ],
)
def test_mistakes_in_a_parameter_file_are_named(tmp_path, text, cause):
    (tmp_path / "p.yaml").write_text(text)
    with pytest.raises(KvilError, match=f"p.yaml: .*{cause}"):
        graph.nodes("sim", {"params": str(tmp_path / "p.yaml")})


def test_rviz_gets_the_base_frame_the_robot_and_the_documented_topics_of_a_launch(tmp_path):
    def manager(file, **arguments):
        flag, path = rviz.arguments(file, arguments)
        assert flag == "-d"
        return yaml.safe_load(Path(path).read_text())["Visualization Manager"]

    shown = manager("robot", arm="fr3", namespace="lab")
    entries = {entry["Class"].split("/")[1]: entry for entry in shown["Displays"] + shown["Tools"]}
    topics = {
        kind: entry["Topic"]["Value"].removeprefix("/lab/") for kind, entry in entries.items() if "Topic" in entry
    }
    types = {name: kind.rpartition("/")[2] for name, kind in documented_interfaces()}
    assert {kind: types[topic] for kind, topic in topics.items()} == {
        "MarkerArray": "MarkerArray",
        "Image": "Image",
        "PointCloud2": "PointCloud2",
        "PublishPoint": "PointStamped",
    }
    assert shown["Global Options"]["Fixed Frame"] == "base" and entries["RobotModel"]["Enabled"]
    assert entries["RobotModel"]["Description Topic"]["Value"] == "/lab/robot_description"

    (tmp_path / "p.yaml").write_text("/**:\n  ros__parameters:\n    base_frame: 'a: b'\n    description_topic: /urdf\n")
    shown = manager("sim", params=str(tmp_path / "p.yaml"))
    robot = next(entry for entry in shown["Displays"] if "Description Topic" in entry)
    assert shown["Global Options"]["Fixed Frame"] == "a: b" and robot["Description Topic"]["Value"] == "/urdf"
