import numpy as np

from kvil_ros.perception.tracking.identities import Identities

LEFT, RIGHT, SAUCER = np.array([[0.5, 0.2, 0.05], [0.5, -0.2, 0.05], [0.7, 0.0, 0.06]])


def test_ids_last_while_objects_rest_or_are_carried_in_view():
    identities = Identities()
    assert identities.of_resting("cup", [LEFT, RIGHT]) == ["cup-1", "cup-2"]
    assert identities.of_resting("cup", [RIGHT + 0.005, LEFT]) == ["cup-2", "cup-1"]
    carried = {identities.of_followed("cup", place, 0.2 * n) for n, place in enumerate(np.linspace(RIGHT, SAUCER, 5))}
    assert carried == {"cup-2"}
    identities.let_go("cup")
    assert identities.of_followed("cup", LEFT, 1.0) == "cup-1"
    assert identities.of_resting("cup", [SAUCER, RIGHT], without="cup-1") == ["cup-2", "cup-3"]


def test_an_object_that_is_found_elsewhere_after_a_loss_is_another():
    identities = Identities()
    assert [identities.of_followed("cup", *observation) for observation in ((LEFT, 0), (RIGHT, 5), (LEFT, 10))] == [
        "cup-1",
        "cup-2",
        "cup-1",
    ]
