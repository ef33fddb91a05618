"""Skills for the whole tasks, and ways to step a rig through them."""

import tempfile
from functools import cache
from pathlib import Path

import kvil_ros as kvil
from kvil_ros.cli.showing import show_one
from kvil_ros.sim.tasks.judge import passed
from kvil_ros.sim.teacher import DEMONSTRATIONS, whole_demonstrations


@cache
def skill_of(task):
    return kvil.learn([shown.true_tracks() for shown in whole_demonstrations(task, 4, 0)])


def run_into(rig, phase, seconds=0.0):
    assert not rig.run_until(lambda: rig.executor.phase == phase)
    rig.run(seconds)


def shift(rig, name, metres):
    data, model = rig.trial.cell.data, rig.trial.cell.model
    first = model.jnt_qposadr[model.body(name).jntadr[0]]
    data.qpos[first : first + 3] += metres


def assert_does_the_task(rig, skill):
    rig.start(skill)
    assert_finishes(rig)


def assert_finishes(rig, cause="done"):
    assert rig.run_until(limit=120) == cause, (rig.controller.outcome, rig.events("fault"))
    rig.run(rig.trial.judge.settling_time)
    assert passed(rig.trial.score()), rig.trial.score()


@cache
def teach(task, seed, count=DEMONSTRATIONS):
    """From rendered demonstrations, with the shipped model."""
    with tempfile.TemporaryDirectory() as folder:
        files = [show_one(task, seed, n, Path(folder, f"{n}"), Path(folder, f"{n}.npz")) for n in range(count)]
        return kvil.learn([kvil.load_tracks(file) for file in files])
