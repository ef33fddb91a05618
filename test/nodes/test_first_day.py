"""The commands of docs/first-day.md that need no hardware, on the simulated cell and on a rendered board."""

import re
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from sensor_msgs.msg import JointState
from std_srvs.srv import Trigger
from support.boards import session
from support.gripped_tasks import teach
from support.manual import DOCS, blocks, commands
from support.ros import Probe, finish, kvil_process, running, specs
from tf2_msgs.msg import TFMessage

import kvil_ros as kvil
from kvil_ros import msg
from kvil_ros.geometry.fit import lengths
from kvil_ros.geometry.rigid import invert, rotation_vector_of
from kvil_ros.perception.hand_eye.file import load_calibration
from kvil_ros.ros.clients.driver_checks import force_problems, joint_state_problems
from kvil_ros.ros.plumbing.qos import ALL_LATCHED

TEST = Path(__file__).parents[1]
PAGE = (DOCS / "first-day.md").read_text()
REHEARSALS = [
    dict(word.split(":=") for word in line.split()) for line in re.findall(r"^kvil launch sim (.*)", PAGE, re.M)
]


def commands_under(heading):
    return [words for block in blocks("first-day.md", heading, "sh") for words in commands(block)]


@pytest.mark.long
@pytest.mark.parametrize("arguments", REHEARSALS, ids=lambda arguments: arguments["arm"])
def test_the_checks_the_first_task_and_the_way_home(tmp_path, arguments):
    kvil.save_skill(teach("place", 0), tmp_path / "place.kvil")
    nodes = specs("sim", None, {"simulator": {"image_rate": 5.0}}, **arguments | {"skills": tmp_path})
    with running(tmp_path, nodes, 1500) as (_, probe):
        probe.wait(lambda: probe.status("perception").count(",") and probe.status("controller") == "idle", 180)
        said = {}
        for words in commands_under("Check everything") + commands_under("The first task"):
            status, said[" ".join(words[:2])] = finish(kvil_process(*words), 900)
            assert status == 0, said
        assert "Nothing is missing." in said["doctor"] and said["home"] == "done: the arm is at home\n"
        assert (score := probe.call(Trigger, "kvil/sim/score", 10)).success, score.message


def test_a_wrist_camera_is_calibrated_while_the_arm_is_guided_and_perception_uses_that(tmp_path):
    truth, file = session(True, np.random.default_rng(0))[0], tmp_path / "camera.calib"
    driver = subprocess.Popen([sys.executable, "-m", "support.board_driver"], cwd=TEST)
    try:
        words = next(words for words in commands_under("Calibrate the camera") if "wrist" in words)
        status, said = finish(kvil_process(*words, "--poses", 10, "-o", file), 150)
        assert status == 0 and "Pose 10 is taken" in said and "Held out" in said, said
        error = invert(truth) @ load_calibration(file).pose
        assert lengths(error[:3, 3]) < 0.002 and lengths(rotation_vector_of(error)) < np.radians(0.3)
        with running(tmp_path, specs("robot", ["perception"], calibration=file)) as (_, probe):
            seen = probe.listen(msg.Survey, "kvil/survey")
            mounts = probe.listen(TFMessage, "/tf_static", ALL_LATCHED)
            probe.wait(lambda: seen and len(mounts) > 1)
            # The driver's and perception's come in either order.
            parents = {one.child_frame_id: one.header.frame_id for message in mounts for one in message.transforms}
            assert parents["camera_link"] == "tool0"
    finally:
        driver.kill()
        driver.wait()


def test_the_doctor_names_a_joint_that_two_nodes_give_and_a_silent_sensor():
    with closing(Probe()) as probe:
        states = probe.node.create_publisher(JointState, "joint_states", 5)
        lists = [["elbow", "wrist"], ["finger"]]
        probe.node.create_timer(0.02, lambda: [states.publish(JointState(name=names)) for names in lists])
        assert not list(joint_state_problems(probe, "/joint_states"))
        lists.append(["elbow", "wrist", "finger"])
        assert "give elbow on /joint_states" in next(joint_state_problems(probe, "/joint_states"))
        assert "start its broadcaster" in next(force_problems(probe, {"force_topic": "ft_data", "position_topic": "p"}))
