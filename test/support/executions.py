"""A made-up record of an execution."""

import cv2
import numpy as np

from kvil_ros.documents.executions import Execution, RecordedEvent


def blocked(name="cup"):
    time = np.linspace(-1, 4, 51)
    pressing, green = np.clip(time - 1, 0, 1) * (time < 3), np.full((48, 64, 3), (0, 200, 0), np.uint8)
    return Execution(
        skill=name,
        date="2025-03-04T05:06:07.089+01:00",
        simulated=False,
        cause="blocked",
        message=f"the arm does not follow the {name}",
        final_errors={f"p2p of point 0 of the {name}": 0.12},
        ended=3.0,
        time=time,
        modes=["idle" if now < 0 else "moving" if now < 3 else "holding" for now in time],
        errors=np.outer(0.2 - 0.08 * time.clip(0, 1), [1, np.nan, np.nan]),
        lead=0.01 * pressing,
        wrench=np.outer(pressing, [30, 40, 0, 0, 0, 1]),
        confidence={name: np.ones(len(time))},
        image_times=[0.0, 3.5],
        images=[cv2.imencode(".jpg", green)[1].ravel()] * 2,
        events=[
            RecordedEvent(0.5, "check", f"the {name} is in place", cv2.imencode(".jpg", green[:, :32])[1].ravel()),
            RecordedEvent(3.0, "retry", "retry 1 of 3", np.zeros(0, np.uint8)),
        ],
    )
