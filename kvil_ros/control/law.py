"""The control law of K-VIL (Gao et al., 2023): keypoint forces, admittance and Cartesian impedance.

Each step has three parts. Springs pull the keypoints towards their constraints. An admittance turns those forces into
the motion of a virtual pose. An impedance then gives the wrench that pulls the arm after that pose.

These arguments recur. Those with a plural name are arrays of such records, since numba passes arrays cheaply.

    gains: The controller's settings, as a record with the fields of `ControlSettings`.
    body: The virtual pose, which the arm follows as if on a spring, with its twist and the last wrench.
    stage: One move of the plan: its keypoints, their paths and constraints, and the `share` of its time that is over.
    state: (13,), the tool's measured position, xyzw quaternion, linear and angular velocity, in the base frame.
    dt: Seconds since the last step.

numba's cache notices changes to this file only: after editing `algebra`, `compliance` or `records`, delete the
__pycache__ beside it.
"""

import math

import numpy as np

from kvil_ros.common.compiling import Record, compiled
from kvil_ros.control.algebra import (
    ZERO,
    Quaternion,
    Vector,
    add,
    along,
    apply,
    between,
    compose,
    cross,
    dot,
    inverse,
    length,
    limited,
    minus,
    quaternion,
    rotate,
    spring,
    store,
    times,
    turn_between,
    turned,
    vector,
)
from kvil_ros.control.compliance import follow_joint
from kvil_ros.control.records import TAUT

RUNNING, ARRIVED = 0, 1
RAMP_LAPS = 0.5  # the time, in laps, in which a cycle gets up to speed, and in which it stops
_FOLLOWING = 5.0  # 1/s at which targets follow new observations
_BRAKING = 20.0  # 1/s
MAX_ACCELERATION, MAX_ANGULAR_ACCELERATION = 2.0, 10.0  # m/s^2 and rad/s^2
_CALM_SPEED, _CALM_SPIN, _CALM_TIME = 0.001, 0.01, 0.2
_VIA_TOLERANCE = 0.002  # metres
_EASING = 15.0  # 1/s
_LIGHT_FORCE, _LIGHT_TORQUE = 3.0, 0.3  # N and N m, to which a contact is relaxed
# Metres and radians that the virtual pose may give for that. What still pulls then is a load, and stays carried.
_GIVE, _GIVE_DOWN, _GIVE_TURN = 0.015, 0.003, 0.02
_MAX_OVERTIME = 5.0  # seconds, and as long again as the stage took
_FADING = 8  # the drive is whole where the density is an eighth below the usual one
_FORGIVING = 4  # times as fast as the time at that limit adds up, it is forgotten
_NEARLY = 1.1  # times the light wrench, at which easing off ends
_PACING = 10  # 1/s at which a stage's pace follows the one that the arm allows
_PUSHING = 100.0  # 1/s at which the virtual pose takes up the speed of a push
_BORNE = 0.01  # of a push's time. Its clock runs only once the force is reached
_WEIGHING = 1.0  # 1/s at which the weight that is fed forward follows a load that empties
_PASSING = 10  # times the spin that counts as calm, with which a via-point may be passed


@compiled
def _sample(table: np.ndarray, share: float) -> Vector:
    """Interpolate a (T, 3) table linearly, at a `share` of its length from 0 to 1."""
    place = min(max(share, 0.0), 1.0) * (len(table) - 1)
    row = min(int(place), len(table) - 2)
    return between(vector(table[row], 0), vector(table[row + 1], 0), place - row)


@compiled
def _progress(stage: Record, share: float) -> tuple[float, float, float]:
    """Where a stage has got to, at a `share` of its time from 0 to 1.

    A repeated motion speeds up and slows down on a trapezoidal profile, and goes through its tables once for each lap.

    Returns:
        The place in its tables, the share of all laps that is done, and the share of the entry offset that is left.
        Each is from 0 to 1. That offset is from the planned start to where the arm was, and fades during the first lap.
    """
    share = min(max(share, 0.0), 1.0)
    early = min(share * max(stage.laps, 1.0), 1.0)
    entry = 1.0 if stage.relative else 1 - early * early * (3 - 2 * early)
    if stage.laps == 0:
        return share, 0.0, entry
    ramp = RAMP_LAPS / (stage.laps + RAMP_LAPS)
    speeding, braking = min(share, ramp), max(share - 1 + ramp, 0.0)
    done = (share - speeding + (speeding**2 - braking**2) / (2 * ramp)) / (1 - ramp)
    return stage.laps * done % 1.0, done, entry


@compiled
def laps_done(stages: np.ndarray, index: int) -> float:
    """How many of its laps `stages[index]` has made."""
    return stages[index].laps * _progress(stages[index], stages[index].share)[1]


@compiled
def _position(stage: Record, table: np.ndarray, share: float) -> Vector:
    """The wanted place in the local frame at a `share` of the time: a (T, 3) path, its drift and entry offset."""
    place, done, entry = _progress(stage, share)
    shift = add(times(done, vector(stage.drift, 0)), times(entry, vector(stage.entry_shift, 0)))
    return add(_sample(table, place), shift)


@compiled
def _orientation(stage: Record, share: float) -> Quaternion:
    """The tool's wanted orientation in the local frame at a `share` of the time, by spherical interpolation."""
    place, _, entry = _progress(stage, share)
    place *= len(stage.orientations) - 1
    row = min(int(place), len(stage.orientations) - 2)
    before, after = quaternion(stage.orientations[row], 0), quaternion(stage.orientations[row + 1], 0)
    now = turned(before, times(place - row, turn_between(before, after)))
    return turned(now, times(entry, vector(stage.entry_turn, 0)))


@compiled
def _differences(stage: Record) -> tuple[float, float]:
    """The step for central differences along a stage's paths.

    Returns:
        The step as a share of the stage's time, and how many such steps pass in a second at the present pace.
    """
    step = 2 / ((len(stage.orientations) - 1) * max(stage.laps, 1.0))
    return step, 0.0 if stage.share >= 1 else stage.pace / (stage.duration * step)


@compiled
def _motion(stage: Record, table: np.ndarray) -> tuple[Vector, Vector, Vector]:
    """The position, velocity and acceleration that a (T, 3) path asks for now, by central differences."""
    step, rate = _differences(stage)
    before, after = _position(stage, table, stage.share - step), _position(stage, table, stage.share + step)
    now = _position(stage, table, stage.share)
    return now, times(rate / 2, minus(after, before)), times(rate**2, minus(add(before, after), times(2.0, now)))


@compiled
def _enter(stage: Record, state: np.ndarray) -> None:
    """Store the offset from a path's start to where the arm is, so that the path begins there without a jump.

    The two differ if the target has been moved since the plan was made.
    """
    back, tool = inverse(quaternion(stage.frame, 3)), quaternion(state, 3)
    keypoint = add(vector(state, 0), rotate(tool, vector(stage.offsets[0], 0)))
    store(stage.entry_shift, minus(rotate(back, minus(keypoint, vector(stage.frame, 0))), vector(stage.paths[0, 0], 0)))
    store(stage.entry_turn, turn_between(quaternion(stage.orientations[0], 0), compose(back, tool)))
    if stage.relative:
        store(stage.vertices[0, 0], _position(stage, stage.paths[0], 1.0))


@compiled
def _on_manifold(stage: Record, k: int, u: float, v: float) -> Vector:
    """The point of keypoint `k`'s constraint at the grid coordinates (u, v), in the local frame.

    A point, a line, a curve and a surface are all stored as a grid of vertices, which is interpolated bilinearly and
    extended beyond its edges.
    """
    rows, columns, grid = stage.sides[k, 0], stage.sides[k, 1], stage.vertices[k]
    i, j = int(min(max(u, 0.0), max(rows - 2, 0))), int(min(max(v, 0.0), max(columns - 2, 0)))
    down, right = columns * min(rows - 1, 1), min(columns - 1, 1)
    corner = i * columns + j
    near = between(vector(grid[corner], 0), vector(grid[corner + right], 0), v - j)
    far = between(vector(grid[corner + down], 0), vector(grid[corner + down + right], 0), v - j)
    return between(near, far, u - i)


@compiled
def _foot(stage: Record, k: int, point: Vector) -> tuple[Vector, Vector, Vector]:
    """Project a `point` onto keypoint `k`'s constraint, by one Gauss-Newton step from the last projection.

    Returns:
        The nearest place, and two perpendicular tangents there, all in the local frame. A line has one tangent and a
        point has none. Those that are absent are zero.
    """
    u, v = stage.coordinates[k, 0], stage.coordinates[k, 1]
    first = minus(_on_manifold(stage, k, u + 0.5, v), _on_manifold(stage, k, u - 0.5, v))
    skew = minus(_on_manifold(stage, k, u, v + 0.5), _on_manifold(stage, k, u, v - 0.5))
    second, offset = minus(skew, along(skew, first)), minus(point, _on_manifold(stage, k, u, v))
    dv = dot(offset, second) / (dot(second, second) + 1e-30)
    du = dot(minus(offset, times(dv, skew)), first) / (dot(first, first) + 1e-30)
    # Half steps stay stable outside a tight bend, and a thousand of them a second keep up with any arm.
    stage.coordinates[k, 0], stage.coordinates[k, 1] = u + du / 2, v + dv / 2
    across = minus(offset, add(along(offset, first), along(offset, second)))
    return minus(point, across), first, second


@compiled
def _density_drive(
    gains: Record, stage: Record, k: int, foot: Vector, first: Vector, second: Vector, radial: Vector
) -> Vector:
    """The offset, in metres along a constraint, that draws a keypoint to where the demonstrations ended.

    It is the larger of the slope of their Gaussian kernel density and the way to its centre, and fades where the
    density is as high as at the demonstrations themselves. Beyond the leeway it leads to the centre, whatever the
    density is.

    Args:
        k: The keypoint's index in the stage.
        foot, first, second: Its projection onto the constraint and the two tangents there, in the local frame.
        radial: From the first keypoint to this one if the first has priority, and else zero.
    """
    total, pull = 0.0, ZERO
    for n in range(stage.target_count):
        offset = minus(vector(stage.targets[k, n], 0), foot)
        weight = math.exp(-0.5 * dot(offset, offset) / stage.bandwidths[k] ** 2) / stage.target_count
        total, pull = total + weight, add(pull, times(weight, offset))
    slope, least = times(1 / stage.usual_density[k], pull), minus(vector(stage.centres[k], 0), foot)
    circle = cross(cross(first, second), radial)  # where a surface meets the sphere about the pivot
    if length(circle) > 0:
        first, second = circle, ZERO
    drive = slope if length(slope) > length(least) else least
    drive, inward = add(along(drive, first), along(drive, second)), add(along(least, first), along(least, second))
    fade = min(max(_FADING * (1 - total / stage.usual_density[k]), 0.0), 1.0)
    outside = min(max(2 * (length(inward) / stage.leeways[k] - 1), 0.0), 1.0)
    drive = limited(between(drive, inward, outside), gains.density_drive)
    fade = max(fade, outside)
    return times(fade * _sample(stage.density_gain, stage.share)[0], drive)


@compiled
def _follow_scene(gains: Record, stage: Record, dt: float) -> None:
    """Low-pass filter the keypoints' offsets and the local frame towards what perception last saw."""
    for k in range(stage.count):
        offset = vector(stage.offsets[k], 0)
        speed = limited(times(_FOLLOWING, minus(vector(stage.seen_offsets[k], 0), offset)), gains.max_speed / 2)
        store(stage.offsets[k], add(offset, times(dt, speed)))
    origin, axes = vector(stage.frame, 0), quaternion(stage.frame, 3)
    speed = limited(times(_FOLLOWING, minus(vector(stage.seen_frame, 0), origin)), gains.max_speed / 2)
    spin = limited(times(_FOLLOWING, turn_between(axes, quaternion(stage.seen_frame, 3))), gains.max_angular_speed / 2)
    store(stage.frame, add(origin, times(dt, speed)) + turned(axes, times(dt, spin)))


@compiled
def _keypoint_forces(gains: Record, body: Record, stage: Record, state: np.ndarray) -> None:
    """Write each keypoint's place, attractor, force and error into the `stage`.

    A keypoint is a unit mass on a critically damped spring to its attractor a: f = a'' + K (a - p) + 2 sqrt(K) (a' -
    v). The spring pulls on the measured keypoint p, which removes the error that friction and a wrong payload would
    leave. The damper acts on the virtual velocity v, which has no noise. With priority, a later keypoint's force loses
    its part along the line to the first, so that it only turns the object about that one.
    """
    origin, axes = vector(stage.frame, 0), quaternion(stage.frame, 3)
    pivot, carried, carried_speed, carried_acceleration = ZERO, ZERO, ZERO, ZERO
    for k in range(stage.count):
        lever = rotate(quaternion(state, 3), vector(stage.offsets[k], 0))
        keypoint = add(vector(state, 0), lever)
        point = rotate(inverse(axes), minus(keypoint, origin))
        speed = rotate(inverse(axes), add(vector(body.velocity, 0), cross(vector(body.spin, 0), lever)))
        attractor, wanted_speed, acceleration = _motion(stage, stage.paths[k])
        drive, radial = ZERO, minus(point, pivot) if stage.strict and k else ZERO
        if stage.sides[k, 0] == 1:
            goal = vector(stage.vertices[k, 0], 0)
            miss = minus(goal, point)
            if k == 0:
                pivot, carried = point, minus(point if stage.strict else attractor, goal)
                carried_speed = speed if stage.strict else wanted_speed
                carried_acceleration = ZERO if stage.strict else acceleration
        else:
            foot, first, second = _foot(stage, k, minus(point, carried))
            miss = minus(add(foot, carried), point)
            across = minus(attractor, add(along(attractor, first), along(attractor, second)))
            attractor = add(add(foot, carried), across)
            wanted_speed, acceleration = add(wanted_speed, carried_speed), add(acceleration, carried_acceleration)
            if gains.density and body.leading == 0:  # an arm that is held up must not go on turning
                drive = _density_drive(gains, stage, k, foot, first, second, radial)
        offset = add(minus(attractor, point), drive)
        force = add(
            acceleration, spring(gains.keypoint_stiffness * stage.weights[k], offset, minus(wanted_speed, speed))
        )
        store(stage.keypoints[k], keypoint)
        store(stage.attractors[k], add(origin, rotate(axes, attractor)))
        store(stage.forces[k], rotate(axes, minus(force, along(force, radial))))
        stage.errors[k], stage.strains[k] = length(miss), length(minus(miss, along(miss, radial)))


@compiled
def _accelerations(gains: Record, body: Record, stage: Record, state: np.ndarray) -> tuple[Vector, Vector, Vector]:
    """Newton-Euler equations for the keypoints, as unit masses on one rigid body.

    A turn that the keypoints cannot hold, such as that about the line through two, follows the demonstrated
    orientation.

    Returns:
        The body's centre in the tool's frame, and its linear and angular acceleration in the base frame. The centre is
        the keypoints' mean. With priority it is the first keypoint, which then feels its own force alone.
    """
    tool, carriers = quaternion(state, 3), 1 if stage.strict else stage.count
    centre, force, torque = ZERO, ZERO, ZERO
    for k in range(carriers):
        centre = add(centre, times(1 / carriers, vector(stage.offsets[k], 0)))
        force = add(force, times(1 / carriers, vector(stage.forces[k], 0)))
    for k in range(stage.count):
        torque = add(
            torque, cross(minus(vector(stage.offsets[k], 0), centre), rotate(inverse(tool), vector(stage.forces[k], 0)))
        )
    force = add(force, times(gains.start_stiffness, minus(vector(stage.home, 0), vector(body.position, 0))))

    axes = quaternion(stage.frame, 3)
    step, rate = _differences(stage)
    before, after = _orientation(stage, stage.share - step), _orientation(stage, stage.share + step)
    posture, spin = compose(axes, _orientation(stage, stage.share)), times(rate / 2, turn_between(before, after))
    upright = spring(
        gains.keypoint_stiffness / 2, turn_between(tool, posture), minus(rotate(axes, spin), vector(body.spin, 0))
    )
    angular = add(apply(stage.mobility, torque), apply(stage.freedom, rotate(inverse(tool), upright)))
    return centre, force, rotate(tool, angular)


@compiled
def _pushing(body: Record, stage: Record, linear: Vector) -> Vector:
    """Hybrid force control: replace a `linear` acceleration's part along the push by what reaches `push_speed`.

    A load that is borne sticks to its support. Correcting its place any further would only wind up a sideways force.
    """
    push = vector(stage.push, 0)
    if stage.bears and stage.share > _BORNE:
        linear = times(-_PUSHING, vector(body.velocity, 0))
    stage.strains[:] = 0  # where the surface is, nobody knew
    change = _PUSHING * (stage.push_speed - dot(vector(body.velocity, 0), push))
    return add(minus(linear, along(linear, push)), times(change, push))


@compiled
def _admit(gains: Record, body: Record, centre: Vector, linear: Vector, angular: Vector, dt: float) -> None:
    """Admittance: integrate accelerations into the virtual pose, within the limits on speed and acceleration.

    Args:
        centre: Metres in the tool's frame, the point that has the `linear` acceleration.
        linear, angular: m/s^2 and rad/s^2 in the base frame.
    """
    orientation, spin = quaternion(body.orientation, 0), vector(body.spin, 0)
    lever = rotate(orientation, centre)
    speed = add(add(vector(body.velocity, 0), cross(spin, lever)), times(dt, limited(linear, MAX_ACCELERATION)))
    spin = add(spin, times(dt, limited(angular, MAX_ANGULAR_ACCELERATION)))
    body.throttled = length(speed) > gains.max_speed
    speed, spin = limited(speed, gains.max_speed), limited(spin, gains.max_angular_speed)
    # The turn gives way first, so that the keypoint keeps to its path.
    swing = cross(lever, spin)
    if length(add(speed, swing)) > gains.max_speed:
        half, square = dot(speed, swing), dot(swing, swing) + 1e-30
        spin = times(
            (math.sqrt(max(half**2 + square * (gains.max_speed**2 - dot(speed, speed)), 0.0)) - half) / square, spin
        )
        body.throttled = 1.0
    orientation = turned(orientation, times(dt, spin))
    store(
        body.position, minus(add(add(vector(body.position, 0), lever), times(dt, speed)), rotate(orientation, centre))
    )
    store(body.orientation, orientation)
    store(body.velocity, add(speed, cross(lever, spin)))
    store(body.spin, spin)


@compiled
def _fence(gains: Record, body: Record) -> None:
    """Clamp the virtual position to the workspace box, and set `body.fenced` if it was outside."""
    body.fenced = 0.0
    for axis in range(3):
        inside = min(max(body.position[axis], gains.workspace_min[axis]), gains.workspace_max[axis])
        if inside != body.position[axis]:
            body.position[axis], body.velocity[axis], body.fenced = inside, 0.0, 1.0


@compiled
def _restrain(gains: Record, body: Record, state: np.ndarray, dt: float) -> None:
    """Anti-windup: keep the virtual pose within `max_lead` and `max_angular_lead` of the arm.

    `body.leading` counts the seconds at that limit, from which the controller knows a blocked arm.
    """
    lead, tool = minus(vector(body.position, 0), vector(state, 0)), quaternion(state, 3)
    twist = turn_between(tool, quaternion(body.orientation, 0))
    if length(lead) > gains.max_lead:
        store(body.position, add(vector(state, 0), limited(lead, gains.max_lead)))
        speed = vector(body.velocity, 0)
        store(body.velocity, minus(speed, along(speed, lead)) if dot(speed, lead) > 0 else speed)
    if length(twist) > gains.max_angular_lead:
        store(body.orientation, turned(tool, limited(twist, gains.max_angular_lead)))
        spin = vector(body.spin, 0)
        store(body.spin, minus(spin, along(spin, twist)) if dot(spin, twist) > 0 else spin)
    taut = length(lead) > TAUT * gains.max_lead or length(twist) > TAUT * gains.max_angular_lead
    body.leading = body.leading + dt if taut else max(body.leading - _FORGIVING * dt, 0.0)


@compiled
def _relax(gains: Record, body: Record, state: np.ndarray, dt: float) -> None:
    """Move the virtual pose back towards an arm that presses on something, until the wrench is light.

    It gives way by a few millimetres at most. What still pulls then is a load, which must not be lowered.
    """
    share, lead = min(_EASING * dt, 1.0), minus(vector(body.position, 0), vector(state, 0))
    excess = minus(lead, limited(lead, _LIGHT_FORCE / gains.stiffness))
    for axis in range(3):
        now, stopped = body.position[axis], body.stopped_at[axis]
        low, high = min(stopped - (_GIVE_DOWN if axis == 2 else _GIVE), now), max(stopped + _GIVE, now)
        body.position[axis] = min(max(now - share * excess[axis], low), high)
    before, stopped_turn = quaternion(body.orientation, 0), quaternion(body.stopped_at, 3)
    twist = turn_between(quaternion(state, 3), before)
    after = turned(before, times(-share, minus(twist, limited(twist, _LIGHT_TORQUE / gains.angular_stiffness))))
    light = length(lead) * gains.stiffness < _NEARLY * _LIGHT_FORCE
    light &= length(twist) * gains.angular_stiffness < _NEARLY * _LIGHT_TORQUE
    body.relaxing = 0.0 if light else body.relaxing - dt
    if length(turn_between(stopped_turn, after)) < max(_GIVE_TURN, length(turn_between(stopped_turn, before))):
        store(body.orientation, after)


@compiled
def _weight_moment(body: Record, state: np.ndarray, weight: float) -> Vector:
    """The moment about the tool with which the arm carries so many newtons at the load's centre."""
    return cross(rotate(quaternion(state, 3), vector(body.load_centre, 0)), (0.0, 0.0, weight))


@compiled
def _set_weight(gains: Record, body: Record, state: np.ndarray, weight: float) -> None:
    """Bumpless transfer: the springs give up what the feedforward takes over, so the wrench stays the same."""
    change = weight - body.weight
    turn = times(-1 / gains.angular_stiffness, _weight_moment(body, state, change))
    store(body.orientation, turned(quaternion(body.orientation, 0), turn))
    body.position[2] -= change / gains.stiffness
    body.weight = weight


@compiled
def set_weight(all_gains: np.ndarray, bodies: np.ndarray, state: np.ndarray, weight: float) -> None:
    """Feed so many newtons forward from now on, without a step in the wrench."""
    _set_weight(all_gains[0], bodies[0], state, weight)


@compiled
def _impede(gains: Record, body: Record, state: np.ndarray, dt: float) -> None:
    """Cartesian impedance: write the wrench that pulls the arm after the virtual pose into `body.wrench`.

    The force is K (x_virtual - x) + D (v_virtual - v) plus the load's weight, and the torque likewise. Both are limited
    in size and in rate. They act at the tool's origin, in the base's axes.
    """
    lead = minus(vector(body.position, 0), vector(state, 0))
    force = add(times(gains.stiffness, lead), times(gains.damping, minus(vector(body.velocity, 0), vector(state, 7))))
    twist, spin = (
        turn_between(quaternion(state, 3), quaternion(body.orientation, 0)),
        minus(vector(body.spin, 0), vector(state, 10)),
    )
    torque = add(times(gains.angular_stiffness, twist), times(gains.angular_damping, spin))
    force, torque = add(force, (0.0, 0.0, body.weight)), add(torque, _weight_moment(body, state, body.weight))
    last_force, last_torque = vector(body.wrench, 0), vector(body.wrench, 3)
    force = add(last_force, limited(minus(limited(force, gains.max_force), last_force), gains.max_force_rate * dt))
    torque = add(
        last_torque, limited(minus(limited(torque, gains.max_torque), last_torque), gains.max_torque_rate * dt)
    )
    store(body.wrench, force + torque)


@compiled
def _advance(body: Record, stage: Record, last: bool, dt: float) -> int:
    """Advance the stage's clock, more slowly if the arm cannot keep up. Returns RUNNING or ARRIVED.

    When its time is over, a stage has arrived once the virtual pose is at rest. Unless it is the `last`, it is enough
    that its constraints are met.
    """
    wanted_pace = min(0.0 if body.leading > 0 else 0.5 if body.throttled else 1.0, body.override)
    stage.pace += (wanted_pace - stage.pace) * min(_PACING * dt, 1.0)
    stage.share = min(stage.share + stage.pace * dt / stage.duration, 1.0)
    if stage.share < 1:
        return RUNNING
    speed, spin = length(vector(body.velocity, 0)), length(vector(body.spin, 0))
    stage.overtime += dt
    stage.calm = stage.calm + dt if speed < _CALM_SPEED and spin < _CALM_SPIN and body.leading == 0 else 0.0
    passed = not last and stage.strains.max() < _VIA_TOLERANCE and spin < _PASSING * _CALM_SPIN
    return ARRIVED if passed or stage.calm > _CALM_TIME or stage.overtime > _MAX_OVERTIME + stage.duration else RUNNING


@compiled
def step(
    all_gains: np.ndarray, bodies: np.ndarray, stages: np.ndarray, index: int, state: np.ndarray, dt: float
) -> int:
    """One control step of `stages[index]`. The command is left in `bodies[0].wrench`. Returns RUNNING or ARRIVED."""
    gains, body, stage = all_gains[0], bodies[0], stages[index]
    if not stage.relative:
        _follow_scene(gains, stage, dt)
    if stage.guided and stage.share == 0:
        _enter(stage, state)
    _keypoint_forces(gains, body, stage, state)
    is_over = False
    if stage.stroke > 0:
        is_over = follow_joint(gains, body, stage, state, dt)
        stage.strains[:] = 0  # the joint decides where the part goes
    else:
        centre, linear, angular = _accelerations(gains, body, stage, state)
        _admit(gains, body, centre, _pushing(body, stage, linear) if stage.push_reach > 0 else linear, angular, dt)
    if body.most_weight > 0 and stage.push_reach == 0:
        needed = min(max(body.wrench[2], 0.0), body.most_weight)
        _set_weight(gains, body, state, body.weight + _WEIGHING * dt * (needed - body.weight))
    _fence(gains, body)
    _restrain(gains, body, state, dt)
    _impede(gains, body, state, dt)
    return ARRIVED if is_over else _advance(body, stage, index == len(stages) - 1, dt)


@compiled
def hold(all_gains: np.ndarray, bodies: np.ndarray, state: np.ndarray, dt: float) -> None:
    """Brake the virtual pose, and keep the arm at it: also outside the workspace, since nobody expects it to move."""
    gains, body = all_gains[0], bodies[0]
    _admit(
        gains,
        body,
        (0.0, 0.0, 0.0),
        times(-_BRAKING, vector(body.velocity, 0)),
        times(-_BRAKING, vector(body.spin, 0)),
        dt,
    )
    if body.relaxing > 0:
        _relax(gains, body, state, dt)
    _restrain(gains, body, state, dt)
    _impede(gains, body, state, dt)


@compiled
def run_ideal(
    all_gains: np.ndarray, bodies: np.ndarray, stages: np.ndarray, index: int, state: np.ndarray, dt: float, steps: int
) -> int:
    """Make up to `steps` control steps of `stages[index]` on an arm that is always exactly at the virtual pose.

    `state` is overwritten with that arm's. Returns RUNNING or ARRIVED, and stops early at the workspace's edge.
    """
    body = bodies[0]
    for _ in range(steps):
        status = step(all_gains, bodies, stages, index, state, dt)
        store(
            state,
            vector(body.position, 0)
            + quaternion(body.orientation, 0)
            + vector(body.velocity, 0)
            + vector(body.spin, 0),
        )
        if status == ARRIVED or body.fenced:
            break
    return status
