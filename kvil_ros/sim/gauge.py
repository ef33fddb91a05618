"""How hard the arm, or the object that it works with, hits anything else."""

import numpy as np

from kvil_ros.common.compiling import compiled
from kvil_ros.documents.tracks import HAND
from kvil_ros.sim.cell import Cell


@compiled
def _net_forces(
    pairs: np.ndarray, rows: np.ndarray, frames: np.ndarray, forces: np.ndarray, roots: np.ndarray, ours: np.ndarray
) -> np.ndarray:
    """Per body, the size of the sum of the contacts' forces on the thing whose root it is.

    `roots` gives each geom's, and `ours` flags the roots that hit.
    """
    sums = np.zeros((len(ours), 3))
    for n in range(len(pairs)):
        first, second = roots[pairs[n, 0]], roots[pairs[n, 1]]
        if rows[n] >= 0 and ours[first] != ours[second]:
            other, sign = (second, 1.0) if ours[first] else (first, -1.0)
            for i in range(3):
                for axis in range(3):
                    sums[other, axis] += sign * forces[rows[n] + i] * frames[n, 3 * i + axis]
    return np.sqrt((sums**2).sum(1))


class Gauge:
    """Looks at every step, with no smoothing. The grip on the `load` does not count, but all that it meets does.

    Attributes:
        counts_load: False while the load is out of the gripper, so that its fall is no hit of the arm's.
    """

    def __init__(self, cell: Cell, load: str) -> None:
        self._model, self._data = cell.model, cell.data
        self._roots, self._peaks = cell.model.body_rootid[cell.model.geom_bodyid], np.zeros(cell.model.nbody)
        self.counts_load = True
        self.set_load(load)

    def set_load(self, name: str) -> None:
        """Say which object the arm works with. With `hand`, there is none."""
        self.load, self._ours = name, np.zeros(self._model.nbody, bool)
        self._ours[self._model.body("tool").rootid[0]] = True
        self._load_root = None if name == HAND else self._model.body(name).rootid[0]

    def measure(self) -> None:
        """Take in the contacts of the step that was just solved."""
        data, contact = self._data, self._data.contact
        if self._load_root is not None:
            self._ours[self._load_root] = self.counts_load
        forces = _net_forces(contact.geom, contact.efc_address, contact.frame, data.efc_force, self._roots, self._ours)
        if self._load_root is not None:
            forces[self._load_root] = 0
        np.maximum(self._peaks, forces, out=self._peaks)

    @property
    def hardest(self) -> float:
        """The largest force so far, in newtons."""
        return float(self._peaks.max())

    @property
    def victim(self) -> str:
        """What that was on."""
        return self._model.body(self._peaks.argmax()).name or "clutter"

    def hardest_on(self, name: str) -> float:
        """The largest force so far on one thing."""
        return float(self._peaks[self._model.body(name).id])
