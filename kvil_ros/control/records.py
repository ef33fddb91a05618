"""The memory of the compiled control step. Each is a NumPy record array of length 1, which numba passes cheaply."""

from dataclasses import asdict

import numpy as np

from kvil_ros.control.settings import ControlSettings
from kvil_ros.skill.manifold import MAX_VERTICES

KEYPOINTS = 3  # at most, per stage
SAMPLES = 257  # of a stage's paths, evenly in time
MAX_TARGETS = 64  # of a density
TAUT = 0.9  # of the longest lead, from which the arm counts as held up


def _record(**shapes: tuple) -> np.dtype:
    return np.dtype([(name, *(s if s and s[0] is int else (float, s))) for name, s in shapes.items()], align=True)


GAINS = _record(**{name: np.shape(value) for name, value in asdict(ControlSettings()).items()})

# The virtual pose and what else lasts from step to step. In the base frame; velocities at the tool's origin.
BODY = _record(
    position=(3,),
    orientation=(4,),
    velocity=(3,),
    spin=(3,),
    wrench=(6,),
    leading=(),  # seconds for which the lead has been at its limit
    fenced=(),  # 1 if the last step met the workspace's edge
    throttled=(),  # 1 if it met a speed limit
    relaxing=(),  # seconds for which a held arm is still to ease off
    override=(),  # the share of its pace that a stage may have: 0 waits on the path
    weight=(),  # newtons of a load, which are fed forward
    most_weight=(),  # up to which that follows what the arm needs
    load_centre=(3,),  # in the tool's frame
    stopped_at=(7,),  # where the arm was when that began
    # For `supervision`; pairs are for shifts and for turns:
    least_stray=(2,),
    retreats=(2,),
    smooth_wrench=(6,),
    swings=(2,),
    least_outside=(),
)

# One stage of a plan, and how far it has got.
STAGE = _record(
    count=(int, ()),
    strict=(int, ()),  # whether the first keypoint has priority by projection
    guided=(int, ()),  # whether its way is made to begin where the arm is
    relative=(int, ()),  # whether all of it is shifted there, and follows nothing
    blind=(),  # the last share of its time, in which observations steer nothing, since the slave may touch the master
    laps=(),  # if above 0, the paths are one lap of a cycle
    stroke=(),  # if above 0, the tool holds a part on a joint, and `compliance` moves it so many metres
    least_stroke=(),  # after which a stall is an end stop
    duration=(),
    weights=(KEYPOINTS,),  # of the stiffness
    # In the tool's frame:
    offsets=(KEYPOINTS, 3),
    seen_offsets=(KEYPOINTS, 3),
    mobility=(3, 3),  # the inverse inertia of the keypoints, for the rotations that they hold
    freedom=(3, 3),  # the projection onto the other rotations
    planned_direction=(3,),  # in which the fingers move along a joint
    direction=(3,),  # the same as `compliance` estimates it
    curvature=(3,),  # the rotation vector of each metre of that
    # In the base frame:
    frame=(7,),
    seen_frame=(7,),
    home=(3,),  # where the tool started
    strained=(3,),  # a direction in which the force is meant to change, or zero
    push=(3,),  # a unit direction in which a force is kept instead of the path, or zero
    push_reach=(),  # metres in which that must meet something
    push_speed=(),  # m/s, which `contact` sets
    unloaded=(),  # 1 if nothing is carried or touched
    bears=(),  # 1 if the push is to pass the load's weight on
    slides=(),  # 1 if it goes on along the surface
    # In the local frame:
    paths=(KEYPOINTS, SAMPLES, 3),  # positions; for a manifold, offsets from it
    orientations=(SAMPLES, 4),  # the tool's
    drift=(3,),  # of all laps together
    entry_shift=(3,),  # from the beginning of a guided way to where the arm was; it fades
    entry_turn=(3,),
    density_gain=(SAMPLES, 3),  # in its first column, the share of the density force that applies
    sides=(int, (KEYPOINTS, 2)),
    vertices=(KEYPOINTS, MAX_VERTICES, 3),
    target_count=(int, ()),
    targets=(KEYPOINTS, MAX_TARGETS, 3),
    centres=(KEYPOINTS, 3),
    leeways=(KEYPOINTS,),  # metres from the centre, within which the density alone draws
    bandwidths=(KEYPOINTS,),
    usual_density=(KEYPOINTS,),
    # Progress:
    coordinates=(KEYPOINTS, 2),
    share=(),  # of the duration
    pace=(),  # from 0 to 1; falls while the arm cannot keep up
    overtime=(),  # seconds since the share reached 1
    calm=(),  # seconds of that for which nothing has moved
    travelled=(),  # metres of the stroke
    stalled=(),  # seconds for which the part has stood against the full force
    # Results, in the base frame:
    keypoints=(KEYPOINTS, 3),
    attractors=(KEYPOINTS, 3),
    forces=(KEYPOINTS, 3),
    errors=(KEYPOINTS,),  # distances from the constraints
    strains=(KEYPOINTS,),  # the part of each that a motion could still remove
)

# For `contact`. Forces are on the tool, in the base's axes; pairs are the sensor's and the wrench's.
FEELING = _record(
    has_sensor=(),
    reading=(3,),
    in_tool=(),  # 1 if that is in the tool's axes
    felt=(2, 3),
    usual=(3,),  # the sensor's
    # Of the present push, along its direction:
    friction=(),
    began=(),
    tares=(2,),
    tared=(),  # 1 once the arm has moved
    reached=(),  # seconds at the set force
)


def gains_of(settings: ControlSettings) -> np.ndarray:
    """The settings as a (1,) array of GAINS."""
    return np.array([tuple(asdict(settings).values())], GAINS)


def body_at(state: np.ndarray) -> np.ndarray:
    """A virtual pose at rest where the arm is. `state` is the controller's (13,)."""
    body = np.zeros(1, BODY)
    body["position"], body["orientation"] = state[:3], state[3:7]
    body["least_stray"] = body["least_outside"] = np.inf
    body["override"] = 1.0
    return body
