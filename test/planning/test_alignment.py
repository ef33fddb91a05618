from contextlib import closing

import numpy as np
from scipy.spatial import KDTree
from support.gripping import TrueEyes

from kvil_ros.perception.planes import Backdrop
from kvil_ros.perception.surveying import survey
from kvil_ros.planning.collision.alignment import with_aligned
from kvil_ros.sim.on_table import prepared_trial


def test_a_surface_that_is_too_tall_is_bent_onto_the_depth_and_a_right_one_stays():
    with closing(prepared_trial("pour", 1)) as trial:
        frame, found = TrueEyes(trial).look(surveying=True)
        seen = survey(frame, trial.layout.camera_to_world, found, Backdrop())
    true = seen.surfaces["kettle"]

    def error(surface):
        return np.percentile(KDTree(true).query(surface)[0], 95)

    assert error(with_aligned(seen, "kettle").surfaces["kettle"]) < 0.002  # the depth has that much noise
    seen.surfaces["kettle"] = too_tall = true * (1, 1, 1.12)
    assert error(with_aligned(seen, "kettle").surfaces["kettle"]) < 0.7 * error(too_tall)
