"""Whether an arm's answers to small wrenches fit the way they were meant, and if not, what would fit.

An arm does not move straight along a force: its inertia and its joints' friction differ by direction. But whatever
they are, it moves *with* the force, and its answers are reciprocal: if pushing along x also moves it along y, then
pushing along y also moves it along x, and not against x. A wrong sign or point breaks the first rule, and turned axes
the second.
"""

from collections.abc import Iterator

import numpy as np

from kvil_ros.common.compiling import compiled
from kvil_ros.control.algebra import add, cross, inverse, quaternion, rotate, store, vector
from kvil_ros.control.settings import WRENCH_FRAMES
from kvil_ros.geometry.rigid import rotation_from, unit

LEVER = 0.25  # metres at which a turn is compared with a shift
WEIGHTS = np.repeat([1.0, LEVER], 3)
_MIN_COSINE = 0.08  # between a push and its answer; an arm that gives way in its wrist alone still has 0.3
_MAX_SKEW = 0.3  # the squared tangent of the turn between the axes, which is 29 degrees


@compiled
def express(wrench: np.ndarray, state: np.ndarray, frame: int, result: np.ndarray) -> None:
    """Convert a wrench into the frame in which the driver takes it.

    Args:
        wrench: (6,) force and torque at the tool's origin, in the base's axes.
        state: Begins with the tool's position and xyzw quaternion in the base frame.
        frame: 0 leaves it so, 1 turns it into the tool's axes, and 2 takes its moment about the base's origin.
        result: (6,), which is written.
    """
    force, torque = vector(wrench, 0), vector(wrench, 3)
    if frame == 1:
        back = inverse(quaternion(state, 3))
        force, torque = rotate(back, force), rotate(back, torque)
    elif frame == 2:
        torque = add(torque, cross(vector(state, 0), force))
    store(result, force + torque)


def _as_sent(frame: str, state: np.ndarray) -> np.ndarray:
    """The (6, 6) matrix that `express` applies for the frame of that name."""
    columns = np.zeros((6, 6))
    for wrench, column in zip(np.eye(6), columns):
        express(wrench, state, WRENCH_FRAMES.index(frame), column)
    return columns.T


def misfit(answers: dict[int, np.ndarray], effect: np.ndarray) -> float:
    """Below 1 if the answers fit.

    Args:
        answers: Per axis of the wrench that moved the arm, the (6,) shift and turn that it caused, of any length.
        effect: (6, 6), from the controller's wrench to the one that is supposed to have acted.
    """
    motions = unit(np.array(list(answers.values())) * WEIGHTS)
    cosines = motions @ unit(effect.T[list(answers)] / WEIGHTS).T
    along = cosines.diagonal()
    if along.min() <= 0:
        return np.inf
    skew = (-cosines * cosines.T / np.outer(along, along)).max()
    return float(max(_MIN_COSINE / along.min(), skew / _MAX_SKEW))


def _mistakes(frame: str, state: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    """The usual ways to set a driver up wrongly, the likeliest first.

    Args:
        frame: One of `WRENCH_FRAMES`, in which the wrench is sent now.
        state: Begins with the tool's position and xyzw quaternion in the base frame.

    Yields:
        The advice in words, and the (6, 6) map from the controller's wrench to the one that would then act.
    """
    sent = _as_sent(frame, state)
    for other in WRENCH_FRAMES:
        if other != frame:
            yield f"set wrench_frame to {other}", np.linalg.solve(_as_sent(other, state), sent)
    for degrees in (180, 90, -90, 45, -45):
        turn = np.kron(np.eye(2), rotation_from([0, 0, np.radians(degrees)]))
        name = "tool_frame" if frame == "tool" else "base_frame"
        hint = ", as a UR's base is from its base_link" * (degrees == 180 and frame != "tool")
        yield (
            f"the driver's axes are turned by {degrees} degrees about z from {name}{hint}",
            (np.linalg.solve(sent, turn @ sent)),
        )
    yield "the driver takes the wrench with the opposite sign", -np.eye(6)
    yield "the driver takes the torque with the opposite sign", np.diag([1.0] * 3 + [-1.0] * 3)


def likely_mistake(answers: dict[int, np.ndarray], frame: str, state: np.ndarray) -> str:
    """Advice in words: the wrong set-up that best explains how the arm answered to small pushes.

    Args:
        answers: As for `misfit`.
        frame: The name of the frame in which the wrenches were sent.
        state: Begins with the tool's position and xyzw quaternion in the base frame.
    """
    advice, effect = min(_mistakes(frame, state), key=lambda mistake: misfit(answers, mistake[1]))
    return advice if misfit(answers, effect) < 1 else "check wrench_frame, base_frame and tool_frame"
