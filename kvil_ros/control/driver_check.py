"""The driver check before the first goal: small pushes along each axis, and then two against the real feedback.

The pushes are made with next to no feedback, since with a wrong frame that is what drives an arm away.
"""

from collections.abc import Generator, Sequence

import numpy as np

from kvil_ros.common.errors import KvilError
from kvil_ros.control import law
from kvil_ros.control.algebra import turn_between, turned
from kvil_ros.control.conventions import WEIGHTS, likely_mistake, misfit
from kvil_ros.control.settings import ControlSettings
from kvil_ros.control.supervision import supervise
from kvil_ros.geometry.fit import lengths
from kvil_ros.geometry.rigid import unit

Steps = Generator[None, float, None]  # each is sent the seconds that it stands for

# Distances are metres of shift and turn together, by `conventions.WEIGHTS`.
_NOTICEABLE = 0.0003  # the distance at which a push ends
_GROWTH = np.array([150.0, 20.0])  # N/s and N m/s of a push; in a slower one, friction and sinking blur the answer
_OVERSHOOT = 0.0012  # after a push that went so far, the next grow half as fast,
_GENTLEST = 0.125  # down to this share
_STRONGEST = 0.5  # of the limits on force and torque
_LONGEST_PUSH = 0.15  # seconds at that strength
_PAUSE, _MOST_PAUSES = 0.025, 10  # seconds, and how many of them a push may take to die away
_MAX_TRAVEL = 0.012

_FIRST_WRENCH = np.array([0, 0, 0.01, 0, 0, 0])  # at which an arm with an unknown load starts to sink
_WEAK = 0.01  # of the stiffness: enough to keep an arm from creeping off, and too little to do harm
_UP = 2
_CLEARLY_UP = 0.3  # the cosine of the vertical answer, from which that axis's sign is known
_CARRYING = 500.0  # N/m that then keep a poorly balanced arm from sinking

_MARGIN = 1.2  # times the usual push, to which feedback is limited while it is tested
_MAX_SWAY, _LONGEST_SWAY = 0.005, 2.0  # the distance and the seconds in which feedback must calm the arm
_CALM = 0.1  # seconds
_SPEED_RATIO = 2.0  # by which the reported velocity may differ from that of the pose
_QUARTILES = [25, 75]


class DriverCheck:
    """Writes the wrench and the virtual pose into `body`, and reads the live (13,) `state`.

    The virtual pose goes where a spring would give the same push, so a driver that takes only that is tested too.

    Attributes:
        frame: The one of `frames` that is being tried, and in the end the right one.
        load: The (6,) wrench with which the arm was at rest before the pushes.
    """

    def __init__(
        self, settings: ControlSettings, gains: np.ndarray, body: np.ndarray, state: np.ndarray, frames: Sequence[str]
    ) -> None:
        self.frame, self._frames = frames[0], frames
        self._gains, self._body, self._state, self._wrench = gains, body, state, body["wrench"][0]
        self._stiffness = np.repeat([settings.stiffness, settings.angular_stiffness], 3)
        self._springs, self._dampers, self._damping = _WEAK * self._stiffness, np.zeros(6), settings.damping
        self._limits = np.array([settings.max_force, settings.max_torque])
        self._rates = np.array([settings.max_force_rate, settings.max_torque_rate])
        self._longest_lead = settings.max_lead
        self._anchor, self.load, self._rest = body.copy()[0], self._wrench.copy(), state.copy()
        self._pace, self._strengths = 1.0, (list[float](), list[float]())  # of the forces and torques that moved it
        self._reported = np.zeros(6)  # the motion by the twist, since the last push began
        self._twist_shares: list[float] = []  # of each push's motion by the pose
        self._steps = self._run()
        next(self._steps)

    def step(self, dt: float) -> bool:
        """Whether the driver has passed. Raises a `KvilError` if it is wrong."""
        self._reported += self._state[7:] * dt
        try:
            self._steps.send(dt)
        except StopIteration:
            return True
        return False

    def _motion(self, since: np.ndarray) -> np.ndarray:
        """The tool's (6,) shift in metres and rotation vector since an earlier (13,) state, in the base's axes."""
        turn = turn_between(tuple(since[3:7].tolist()), tuple(self._state[3:7].tolist()))
        return np.array([*(self._state[:3] - since[:3]), *turn])

    def _distance(self, since: np.ndarray) -> float:
        """Metres from an earlier state, with a turn of one radian counted as `conventions.LEVER`."""
        return float(lengths(self._motion(since) * WEIGHTS))

    def _command(self, push: np.ndarray, dt: float) -> None:
        """Command the load's wrench plus a (6,) `push` for `dt` seconds, within the limits on size and rate."""
        feedback = self._springs * self._motion(self._rest) + self._dampers * self._state[7:]
        wanted = (self.load + push - feedback).reshape(2, 3)
        change = wanted / np.maximum(lengths(wanted) / self._limits, 1)[:, None] - self._wrench.reshape(2, 3)
        self._wrench += (change * np.minimum(self._rates * dt / (lengths(change) + 1e-12), 1)[:, None]).ravel()
        lead = push / self._stiffness
        lead[:3] *= min(1, self._longest_lead / (lengths(lead[:3]) + 1e-12))
        self._body["position"] = self._anchor["position"] + lead[:3]
        self._body["orientation"] = turned(tuple(self._anchor["orientation"].tolist()), tuple(lead[3:].tolist()))

    def _wait(self, push: np.ndarray, seconds: float, farthest: float = np.inf) -> Steps:
        """Keep up a (6,) `push` for so many `seconds`, or until the arm is `farthest` metres from its rest."""
        while seconds > 0 and self._distance(self._rest) < farthest:
            self._command(push, dt := (yield))
            seconds -= dt

    def _come_to_rest(self, start: np.ndarray) -> Generator[None, float, float]:
        """Let a push die away, however late the driver is. Returns the farthest that the arm got from `start`."""
        farthest = self._distance(start)
        for pause in range(_MOST_PAUSES):
            before = self._state.copy()
            yield from self._wait(np.zeros(6), _PAUSE)
            farthest = max(farthest, self._distance(start))
            if pause and self._distance(before) < _NOTICEABLE / 4:
                break
        return farthest

    def _gentle_gains(self) -> np.ndarray:
        """The real gains, with limits that just move the arm. If they make it shake, that stays small."""
        gains = self._gains.copy()
        for name, strengths, load in zip(("max_force", "max_torque"), self._strengths, self.load.reshape(2, 3)):
            if strengths:
                gains[name] = np.minimum(gains[name], lengths(load) + _MARGIN * np.median(strengths))
        return gains

    def _hold_until_calm(self, gains: np.ndarray, farthest: float, complaint: str) -> Steps:
        """Hold the arm by feedback with these `gains` until it is still.

        Raises a `KvilError` with the `complaint` if it strays `farthest` metres, shakes, or takes too long.
        """
        self._body["position"], self._body["orientation"] = self._anchor["position"], self._anchor["orientation"]
        start, last, calm, elapsed = self._state.copy(), self._state.copy(), 0.0, 0.0
        while calm < _CALM:
            law.hold(gains, self._body, self._state, dt := (yield))
            calm, elapsed = calm + dt, elapsed + dt
            if self._distance(last) > _NOTICEABLE / 2:
                last, calm = self._state.copy(), 0.0
            fault = supervise(self._gains, self._body, self._state, dt, False)
            if fault or self._distance(start) > farthest or elapsed > _LONGEST_SWAY:
                raise KvilError(complaint)
        self._rest = self._state.copy()

    def _push(self, direction: np.ndarray) -> Generator[None, float, tuple[float, float]]:
        """Harder and harder along a (6,) unit force or torque, until the arm moves. Returns strength and seconds."""
        half, start = int(direction[3:].any()), self._state.copy()
        growth = min(self._pace * _GROWTH[half], self._rates[half] / 3)
        strongest, elapsed, strength = _STRONGEST * self._limits[half], 0.0, 0.0
        while self._distance(start) < _NOTICEABLE and elapsed < strongest / growth + _LONGEST_PUSH:
            elapsed += (dt := (yield))
            strength = min(growth * elapsed, strongest)
            self._command(strength * direction, dt)
        return strength, elapsed

    def _answer(self, direction: np.ndarray) -> Generator[None, float, np.ndarray]:
        """Push the arm along a (6,) `direction` of force or torque, and then brake it by as much of a push backwards.

        Returns its mean (6,) twist meanwhile, or zero if it has not moved. Each `yield` waits one control step, and
        gets the seconds that this took.
        """
        start, self._reported[:] = self._state.copy(), 0
        strength, elapsed = yield from self._push(direction)
        if self._distance(start) < _NOTICEABLE:
            yield from self._come_to_rest(start)
            return np.zeros(6)
        # As much of a push backwards stops it again, whichever way it really acts.
        way, impulse = self._motion(start) * WEIGHTS**2, strength * elapsed / 2
        while impulse > 0 and self._state[7:] @ way > 0:
            self._command(-strength * direction, dt := (yield))
            impulse, elapsed = impulse + float((self._wrench - self.load) @ direction) * dt, elapsed + dt
            if self._distance(self._rest) > _MAX_TRAVEL:
                raise KvilError("small wrenches move the arm far: check the driver's gains and delay, and wrench_frame")
        motion = self._motion(start)
        self._twist_shares.append(float(self._reported @ way / (motion @ way)))
        self._strengths[int(direction[3:].any())].append(strength)
        if (yield from self._come_to_rest(start)) > _OVERSHOOT:
            self._pace = max(self._pace / 2, _GENTLEST)
        return motion / elapsed

    def _net_answer(self, direction: np.ndarray) -> Generator[None, float, np.ndarray]:
        """The (6,) answer to a push less that to its opposite. Zero if both go the same way: the arm is creeping."""
        forth, back = (yield from self._answer(direction)), (yield from self._answer(-direction))
        return forth - back if (forth * WEIGHTS) @ (back * WEIGHTS) <= 0 else np.zeros(6)

    def _stay_here(self) -> None:
        """Take the arm's place for its rest, so that no feedback jerks it back from where the pushes have left it."""
        motion = self._motion(self._rest)
        self._anchor["position"] += motion[:3]
        self._anchor["orientation"] = turned(tuple(self._anchor["orientation"].tolist()), tuple(motion[3:].tolist()))
        self._rest = self._state.copy()

    def _carry(self, share: float) -> None:
        """Feed back this share of the gains, vertically."""
        self._springs[_UP], self._dampers[_UP] = share * self._stiffness[_UP], share * self._damping

    def _answers(self, whole: bool) -> Generator[None, float, dict[int, np.ndarray]]:
        """Per axis that moves the arm; unless `whole`, only up to the first that does not fit.

        Pushing both ways takes out any creeping, and brings the arm back.
        """
        answers: dict[int, np.ndarray] = {}
        self._stay_here()
        self._carry(_WEAK)
        self._strengths, self._pace = ([], []), 1.0
        for axis in (_UP, 0, 1, 3, 4, 5):
            if axis == 3 and not answers:
                raise KvilError("the arm does not answer to small wrenches: is its driver active, and free to move?")
            if (answer := (yield from self._net_answer(np.eye(6)[axis]))).any():
                answers[axis] = answer
            if axis == _UP and abs(rise := unit(answer * WEIGHTS)[_UP]) > _CLEARLY_UP:
                self._carry(np.sign(rise) * min(_CARRYING / self._stiffness[_UP], 1.0))
            if answers and not whole and misfit(answers, np.eye(6)) > 1:
                break
        return answers

    def _run(self) -> Steps:
        """The whole check: find the load, try each frame, compare the velocity with the pose, and test the feedback."""
        yield from self._wait(_FIRST_WRENCH, 2 * _CALM, _NOTICEABLE)
        if self._distance(self._rest) >= _NOTICEABLE:
            complaint = "the arm moves by itself and cannot be held: check the payload and wrench_frame"
            yield from self._hold_until_calm(self._gains, self._longest_lead, complaint)
            self.load = self._wrench.copy()
        for frame in self._frames:
            self.frame = frame
            answers = yield from self._answers(whole=frame == self._frames[-1])
            if misfit(answers, np.eye(6)) < 1:
                break
        else:
            advice = likely_mistake(answers, self.frame, self._state)
            raise KvilError(f"the arm answers in other axes, or about another point, than it is pushed: {advice}")
        if not all(1 / _SPEED_RATIO < share < _SPEED_RATIO for share in np.percentile(self._twist_shares, _QUARTILES)):
            raise KvilError("the velocity that the driver reports is not that of its pose: leave twist_topic empty")
        self._stay_here()
        gains = self._gentle_gains()
        for direction in np.kron(np.eye(2), unit(np.ones(3))):
            yield from self._push(direction)
            complaint = "the arm shakes when it is held: lower damping and stiffness, or shorten the driver's delay"
            yield from self._hold_until_calm(gains, _MAX_SWAY, complaint)
