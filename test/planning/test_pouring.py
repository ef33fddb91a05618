import numpy as np
import pytest
from support.gripped_tasks import skill_of
from support.gripping import surface_of

from kvil_ros.geometry.fit import lengths
from kvil_ros.geometry.rigid import transform
from kvil_ros.planning.pouring import stream_correction
from kvil_ros.sim.whole.demonstrations import whole_demonstrations
from kvil_ros.skill.frames import local_frames


def corrected(task, slave, width=1.0):
    """The goal before and after, in the frame of a master that is so many times as wide as a demonstrated one."""
    skill, bodies = skill_of(task), whole_demonstrations(task, 4, 0)[0].setting.bodies
    stage, scale = skill.goal_of(slave), (width, width, 1)
    master = bodies[stage.master]
    frame = local_frames(skill.shapes[stage.master], master.points * scale, np.array([stage.frame]))[0]
    shown = transform(frame, stage.constraints[0].positions)
    vessel = bodies[slave].points, surface_of(bodies[slave])
    return shown, shown.mean(0) + stream_correction(skill, slave, frame, *vessel, surface_of(master) * scale)


@pytest.mark.parametrize("width", [0.75, 1.0])
def test_a_spout_is_held_short_of_the_middle_and_as_low_as_was_shown(width):
    shown, spout = corrected("pour", "kettle", width)
    assert 0.012 < spout[0] < 0.03 and abs(spout[1]) < 0.004  # the kettle comes from +x
    assert shown[:, 2].min() <= spout[2] < shown[:, 2].mean() and lengths(spout - shown.mean(0)) < 0.0201


@pytest.mark.parametrize("task, slave", [("place", "cup"), ("stir", "spoon"), ("hang", "hat")])
def test_other_goals_stay_as_they_were_learned(task, slave):
    shown, place = corrected(task, slave)
    assert (place == shown.mean(0)).all()
