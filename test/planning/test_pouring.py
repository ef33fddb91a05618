import numpy as np
import pytest
from support.gripped_tasks import skill_of
from support.gripping import surface_of

from kvil_ros.geometry.fit import lengths
from kvil_ros.geometry.rigid import transform
from kvil_ros.planning.pouring import stream_correction
from kvil_ros.sim.teacher import whole_demonstrations
from kvil_ros.skill.frames import local_frames, orientation


def corrected(task, slave, mark, width=1.0):
    """Where the slave's `mark` was shown, and where it goes, at a master so many times as wide as a shown one."""
    skill, bodies = skill_of(task), whole_demonstrations(task, 4, 0)[0].layout.bodies
    stage, scale = skill.goal_of(slave), (width, width, 1)
    master = bodies[stage.master]
    frame = local_frames(skill.shapes[stage.master], master.points * scale, np.array([stage.frame]))[0]
    attitude = frame[:3, :3] @ stage.posture.mean @ orientation(skill.shapes[slave], bodies[slave].points).T
    lever = bodies[slave].marks[mark] - bodies[slave].points[stage.constraints[0].keypoint]
    shown = transform(frame, stage.constraints[0].positions) + attitude @ lever
    vessel = bodies[slave].points, surface_of(bodies[slave])
    return shown, shown.mean(0) + stream_correction(skill, slave, frame, *vessel, surface_of(master) * scale)


@pytest.mark.parametrize("width", [0.75, 1.0])
def test_a_spout_is_held_short_of_the_middle_and_as_low_as_was_shown(width):
    shown, spout = corrected("pour", "kettle", "spout", width)
    assert 0.012 < spout[0] < 0.03 and abs(spout[1]) < 0.004  # the kettle comes from +x
    assert spout[2] == pytest.approx(shown[:, 2].min(), abs=0.001) and lengths(spout - shown.mean(0)) < 0.0201


@pytest.mark.parametrize("task, slave, mark", [("place", "cup", "foot"), ("stir", "spoon", "scoop")])
def test_other_goals_stay_as_they_were_learned(task, slave, mark):
    shown, place = corrected(task, slave, mark)
    assert (place == shown.mean(0)).all()
