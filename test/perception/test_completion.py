"""Shapes of which one camera saw one side, against the whole that the simulator knows."""

from contextlib import closing

import numpy as np
import pytest
from scipy.spatial import KDTree

from kvil_ros.geometry.rigid import invert, look_at, transform
from kvil_ros.perception.discovery.reconstruction import View, reconstruct
from kvil_ros.perception.models.completion import completed
from kvil_ros.perception.picture import Picture
from kvil_ros.perception.planes import Backdrop
from kvil_ros.perception.segmentation.clusters import off_planes
from kvil_ros.perception.segmentation.region import Region
from kvil_ros.sim.cell import Cell, standing
from kvil_ros.sim.layout import instance, stream
from kvil_ros.sim.parts import Body, block

BOX = Body([block((0, 0, 0.03), (0.22, 0.06, 0.06), (0.7, 0.2, 0.8), 300)], {})


@pytest.mark.parametrize("name", ["cup", "kettle", "box"])
def test_the_unseen_side_is_guessed_and_nothing_else_is_added(name):
    rng, place = stream("completion", name), standing(0.55, 0, 1.3)
    body, eye = BOX if name == "box" else instance(name, rng), look_at(np.array([1.15, 0, 0.45]), place[:3, 3])
    with closing(Cell({"it": body}, [], rng)) as cell:
        cell.place("it", place)
        frame = cell.capture(eye, 0.0)
    planes, picture = Backdrop().planes_in(frame), Picture.of(frame)
    view = View.upright(Region(frame, planes, off_planes(picture, planes) & (frame.depth < 0.9)))
    seen = reconstruct([view])
    whole, pose = completed(seen, stood=True)

    to_body = invert(place) @ eye @ view.pose
    before, after = transform(to_body, seen.points), transform(to_body @ invert(pose), whole.points)
    upper = body.points[body.points[:, 2] > 0.02]
    missed_before, missed_after = (np.mean(KDTree(points).query(upper)[0] > 0.01) for points in (before, after))
    assert missed_after < missed_before / 2
    assert np.percentile(KDTree(body.points).query(after)[0], 99) < 0.02  # the true points are 15 mm apart
