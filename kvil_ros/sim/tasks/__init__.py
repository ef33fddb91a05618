"""The simulated tasks. Each is one file, and is listed here. The first six are the paper's."""

from kvil_ros.sim.tasks.fetch import FETCH
from kvil_ros.sim.tasks.hang import HANG
from kvil_ros.sim.tasks.insert import INSERT
from kvil_ros.sim.tasks.place import PLACE
from kvil_ros.sim.tasks.pour import POUR
from kvil_ros.sim.tasks.press import PRESS
from kvil_ros.sim.tasks.stir import STIR
from kvil_ros.sim.tasks.sweep import SWEEP

TASKS = {
    "press": PRESS,
    "fetch": FETCH,
    "pour": POUR,
    "hang": HANG,
    "insert": INSERT,
    "sweep": SWEEP,
    "place": PLACE,
    "stir": STIR,
}
PAPER_TASKS = [name for name, task in TASKS.items() if task.in_gripper is not None]
