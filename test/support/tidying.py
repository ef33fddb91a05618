"""The nodes at the untidy table, and examples/clear_table.py run against them."""

import json
import subprocess
import sys
from contextlib import contextmanager

from std_srvs.srv import Trigger

import kvil_ros as kvil
from support.gripped_tasks import teach
from support.manual import EXAMPLES
from support.ros import finish, running, specs


def example(name, *words):
    command = [sys.executable, EXAMPLES / name, *words]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)


@contextmanager
def untidy_table(skills, objects, seed=0, **arguments):
    """Yields a probe, once the controller is ready and perception follows some of the `objects`, if any are named."""
    arguments |= {"scene": "untidy", "seed": seed, "gripper": "robotiq_2f85", "objects": objects, "skills": skills}
    roles = ["controller", "watchdog", "perception", "learner", "recorder", "simulator"]
    with running(skills, specs("sim", roles, {"simulator": {"image_rate": 5.0}}, **arguments), 1200) as (_, probe):
        probe.wait(lambda: probe.status("controller") == "idle" and probe.status("perception"), 180)
        probe.wait(lambda: not objects or "," in probe.status("perception"))
        yield probe


def teach_chores(skills):
    """The example's two skills, from rendered demonstrations, unless the folder has them."""
    for task in ("place", "insert"):
        if not (skills / f"{task}.kvil").exists():
            kvil.save_skill(teach(task, 0), skills / f"{task}.kvil")


def clear_table(skills, seed):
    """Returns the example's exit status, what it printed, and the simulator's score."""
    with untidy_table(skills, "saucer,cup,roll,stick", seed) as probe:
        status, output = finish(example("clear_table.py"), 1000)
        return status, output, json.loads(probe.call(Trigger, "kvil/sim/score", 10).message)
