"""A skill executed by the real nodes on the simulated cell, as `kvil demo` ends."""

import json
import os
import threading
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from sensor_msgs.msg import Image
from std_srvs.srv import Trigger

from kvil_ros.errors import KvilError
from kvil_ros.msg import Observation
from kvil_ros.recordings.codecs import decode_color
from kvil_ros.ros.bringup import graph
from kvil_ros.ros.bringup.runner import Runner, private_network
from kvil_ros.ros.clients.client import Client, Connection, Result

_START_TIME, _RUN_TIME = 120.0, 400.0  # seconds
_WHOLE_IMAGE_RATE, _MOST_IMAGES = 5.0, 100  # a second, and that are kept
_SETTLED_FRAMES = 8  # for perception to have learned the instances' shapes


@dataclass(frozen=True)
class Rehearsal:
    """`score` has the simulator's truth: per condition, the error and its limit. `images` are perception's overlays."""

    result: Result
    passed: bool
    score: dict[str, list[float]]
    images: list[np.ndarray]


def rehearse(
    skill: Path,
    task: str,
    seed: int,
    objects: list[str],
    log: Path,
    on_progress: Callable[[float], None],
    model: Path | None = None,
    whole: bool = False,
) -> Rehearsal:
    """With the shipped model and new objects, or with a discovered `model` and the demonstrated ones.

    Moves this process into a private ROS domain.
    """
    environment, namespace = private_network()
    os.environ.update(environment)
    arguments = {"task": task, "seed": str(seed), "objects": ",".join(objects), "namespace": namespace}
    arguments |= {"model": str(model.resolve())} if model else {}
    own: dict[str, dict[str, object]] = {
        "simulator": {"demonstrated": model is not None},
        "learner": {"keep_frames": False},
    }
    if whole:
        arguments["gripper"] = "robotiq_2f85" if os.environ.get("ROS_DISTRO") != "humble" else "robotiq_2f85_humble"
        own["simulator"]["image_rate"] = _WHOLE_IMAGE_RATE
    specs = [
        replace(spec, parameters=spec.parameters | own.get(spec.role, {}))
        for spec in graph.nodes("sim", arguments | {"skills": str(skill.parent.resolve())})
        if spec.role not in ("markers", "recorder")
    ]
    with (
        log.open("w") as output,
        Runner(specs, log=output) as runner,
        closing(Connection("kvil_demo", namespace)) as watcher,
    ):
        observations: list[object] = []
        images: list[np.ndarray] = []
        watcher.node.create_subscription(Observation, "kvil/observation", lambda _: observations.append(None), 10)
        controller = f"/{namespace}/kvil/state"

        def ready() -> bool:
            if ended := runner.ended():
                raise KvilError(f"{log}: the {min(ended)} node ended early")
            return len(observations) >= _SETTLED_FRAMES and watcher.node.count_publishers(controller) > 0

        if not watcher.spin_until(ready, _START_TIME):
            raise KvilError(f"{log}: the nodes were not ready after {_START_TIME:g} s")
        watcher.node.create_subscription(
            Image, "kvil/overlay", lambda message: images.append(decode_color(message)), 10
        )
        finished = threading.Event()

        def film() -> None:
            if not watcher.spin_until(finished.is_set, _RUN_TIME):
                runner.processes["controller"].terminate()

        camera = threading.Thread(target=film)
        camera.start()
        try:
            with Client(namespace, timeout=30) as client:
                result = client.execute(skill.stem, on_progress=on_progress)
        finally:
            finished.set()
            camera.join()
        verdict = watcher.call(Trigger, "kvil/sim/score", 10)
    kept = images[:: 1 + len(images) // _MOST_IMAGES] if whole else images
    return Rehearsal(result, result.success and verdict.success, json.loads(verdict.message), kept)
