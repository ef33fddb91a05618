"""Demonstrations as a lab makes them: one pair of objects, one desk, and an arm that comes into the picture."""

from dataclasses import replace

import numpy as np

from kvil_ros.geometry.rigid import pose_from, rotation_between, transform, unit
from kvil_ros.sim.cell import standing
from kvil_ros.sim.demonstration import Demonstration
from kvil_ros.sim.lab.rooms import EDGES, Pair, taught_pair, with_clutter
from kvil_ros.sim.layout import Layout, camera_facing, stream
from kvil_ros.sim.parts import Body, rod
from kvil_ros.sim.tasks import TASKS
from kvil_ros.sim.teacher import Manner, perform, styles

TAKES = 3
_MANNER = Manner(rate=10.0, reach=(0.35, 0.0, 0.12), reaching=0.9, idle=0.4, unsteadiness=0.002, leaves=True)
_GAP = 0.07  # metres at least between the two objects
_ELBOW = np.array([0.3, 0, 0])  # metres in the hand's frame
_SHOULDER = np.array([-0.1, 0.3, 0.55])  # metres in the world: the person stands across the desk from the camera


def _extent(pair: Pair) -> float:
    """Metres by which the slave, as it lies, reaches from its middle towards the master."""
    return -float(transform(pair.rest, pair.slave.points)[:, 0].min()) if pair.slave.parts else 0.0


def _with_upper_arm(shown: Demonstration) -> Demonstration:
    """A sleeve from the elbow towards the shoulder."""
    assert shown.hand is not None
    elbows = transform(shown.poses @ shown.hand.to_slave, _ELBOW)
    turns = [rotation_between(np.array([0, 0, 1.0]), unit(_SHOULDER - elbow)) for elbow in elbows]
    sleeve = Body([rod((0, 0, 0), (0, 0, 0.4), 0.046, shown.hand.postures[0].parts[-1].color)])
    return replace(shown, props=shown.props | {"upper arm": (sleeve, pose_from(np.array(turns), elbows))})


def lab_demonstrations(task_name: str, seed: int) -> list[Demonstration]:
    """Three takes. The person sets the objects out anew for each, at hand and side by side. The rest stays."""
    task, pair, rng = TASKS[task_name], taught_pair(task_name, seed), stream("lab teaching", task_name, seed)
    middle = np.array([0.55, 0.0, 0.35 * task.top])
    camera = camera_facing(middle, rng.uniform(-0.4, 0.4), rng.uniform(0.5, 0.75), rng.uniform(0.8, 0.9))
    takes = []
    for style in styles(TAKES, rng):
        x, y = task.start[:2] + rng.uniform(-1, 1, 2) * (0.03, 0.07)
        x = max(x, pair.master.points[:, 0].max() + _GAP + _extent(pair))
        place = middle[:2] + rng.uniform(-0.04, 0.04, 2)
        master = standing(place[0], place[1], np.pi / 2 + rng.uniform(-0.4, 0.4))
        master = master @ standing(-x / 2, 0)
        start = standing(x, y, rng.uniform(-0.4, 0.4)) @ pair.rest
        layout = Layout(task, pair.master, pair.slave, master, start, camera, [], edges=EDGES, realistic=True)
        shown = _with_upper_arm(perform(layout, style, rng, _MANNER))
        # The script comes from the master's +x. Turning a round master under it makes that another side each time.
        spin = standing(0, 0, rng.uniform(-1, 1) * task.any_side)
        layout = replace(layout, master_to_world=master @ spin, start=spin.T @ start)
        takes.append(replace(shown, layout=layout, look=stream("lab desk", task_name, seed)))

    passed_over = [transform(take.poses[::3], take.layout.slave.marks.get("grip", np.zeros(3))) for take in takes]
    passed_over += [transform(take.layout.master_to_world, pair.master.points) for take in takes]
    fixtures = with_clutter(takes[0].layout, np.vstack(passed_over), 0.12, rng).fixtures
    return [replace(take, layout=replace(take.layout, fixtures=fixtures)) for take in takes]
