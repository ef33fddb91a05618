"""Collision avoidance by RRT-Connect (Kuffner and LaValle, 2000), with OMPL.

The search is in four dimensions: the progress along a given path, and a shift from it. The tool keeps the orientations
of that path, so what is carried level stays level.
"""

from collections.abc import Callable, Sequence

import numpy as np
from ompl import base, geometric, util

from kvil_ros.geometry.fit import lengths
from kvil_ros.geometry.rigid import interpolate
from kvil_ros.planning.paths import progress, shifted
from kvil_ros.planning.timing import rounded

_WIDEST = 0.25  # metres sideways or up
_LOWEST = -0.05
_STEP, _RANGE = 0.02, 0.15  # metres between the states that are tested, and of one branch of the search
_FINE = 0.005  # metres between the poses of the result
_ROUNDING = 0.015  # metres over which its corners are rounded
_EXTRA, _EXTRA_FROM = 0.008, 0.04  # metres of margin for that, which apply in full from this shift

util.setLogLevel(util.LOG_NONE)
util.RNG.setSeed(1)

Test = Callable[[int, np.ndarray, float], bool]  # a pose's index, its (3,) shift and extra metres of margin


def _search(along: np.ndarray, is_free: Test, is_spent: Callable[[], bool]) -> np.ndarray | None:
    """Run RRT-Connect, and shorten its path. Returns the (C, 4) corners, or None if `is_spent` ends the search.

    A state is the metres along the given path, whose poses lie at the (T,) arc lengths `along`, and a (3,) shift from
    it.
    """
    space, bounds = base.RealVectorStateSpace(4), base.RealVectorBounds(4)
    for axis, (low, high) in enumerate(
        [(0.0, along[-1]), (-_WIDEST, _WIDEST), (-_WIDEST, _WIDEST), (_LOWEST, _WIDEST)]
    ):
        bounds.setLow(axis, low)
        bounds.setHigh(axis, high)
    space.setBounds(bounds)

    def is_valid(state: Sequence[float]) -> bool:
        shift = np.array([state[1], state[2], state[3]])
        index = min(int(np.searchsorted(along, state[0] - 1e-9)), len(along) - 1)
        return is_free(index, shift, _EXTRA * min(float(lengths(shift)) / _EXTRA_FROM, 1.0))

    setup, ends = geometric.SimpleSetup(space), [space.allocState(), space.allocState()]
    for state, place in zip(ends, (0.0, along[-1])):
        state[0], state[1], state[2], state[3] = place, 0.0, 0.0, 0.0
    setup.setStateValidityChecker(is_valid)
    setup.getSpaceInformation().setStateValidityCheckingResolution(_STEP / space.getMaximumExtent())
    planner = geometric.RRTConnect(setup.getSpaceInformation())
    planner.setRange(_RANGE)
    setup.setPlanner(planner)
    setup.setStartAndGoalStates(*ends)
    setup.solve(base.PlannerTerminationCondition(is_spent))
    if not setup.haveExactSolutionPath():
        return None
    path, simplifier = setup.getSolutionPath(), setup.getPathSimplifier()
    simplifier.reduceVertices(path, 10, 5)
    simplifier.partialShortcutPath(path, 8, 4)
    return np.array([[state[axis] for axis in range(4)] for state in path.getStates()])


def detour(poses: np.ndarray, is_free: Test, is_spent: Callable[[], bool]) -> np.ndarray | None:
    """A collision-free path between the same two ends, or None if the search finds none in its time.

    Args:
        poses: (T, 4, 4) of the tool in the base frame: the path that collides.
        is_free: Takes the index of one of those poses, a (3,) shift of it in metres, and extra metres of margin.
        is_spent: Says when to give up.
    """
    along = progress(poses)
    if (corners := _search(along, is_free, is_spent)) is None:
        return None
    travelled = np.r_[0, np.cumsum(lengths(np.diff(corners, axis=0)))]
    places = np.linspace(0, travelled[-1], round(travelled[-1] / _FINE) + 2)
    states = rounded(np.stack([np.interp(places, travelled, column) for column in corners.T], 1), _ROUNDING / _FINE)
    return shifted(interpolate(along, poses, states[:, 0]), states[:, 1:])
