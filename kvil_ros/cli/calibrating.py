"""kvil calibrate."""

from argparse import Namespace
from contextlib import closing, suppress
from pathlib import Path

import numpy as np

from kvil_ros.common.files import check_writable, write_bytes
from kvil_ros.perception.hand_eye.board import SQUARE, board_pdf
from kvil_ros.perception.hand_eye.collecting import Collector
from kvil_ros.perception.hand_eye.file import Calibration, save_calibration
from kvil_ros.perception.hand_eye.solver import Sample, missing_poses, solve

_REMINDER = 4.0  # seconds for which nothing has been taken, after which the reason is told


def _collect(options: Namespace) -> tuple[list[Sample], str]:
    """Until there are enough, or Ctrl-C. Also returns the name of the camera's optical frame."""
    from kvil_ros.ros.clients.watching import frames_with_tool

    collector, optical, told, since = Collector(), "", "", np.inf
    frames = frames_with_tool(options.namespace, options.camera, options.base_frame, options.tool_frame)
    with suppress(KeyboardInterrupt), closing(frames):
        for frame, optical, tool in frames:  # noqa: B007
            since = min(since, frame.time)
            if not (reason := collector.offer(frame, tool)):
                advice = missing_poses(np.array([sample.tool for sample in collector.samples]), options.poses)
                print(f"Pose {len(collector.samples)} is taken. {advice and f'Now {advice}.'}".strip(), flush=True)
                told, since = "", frame.time
                if not advice:
                    break
            elif reason != told and frame.time - since > _REMINDER:
                told, since = reason, frame.time
                print(f"Waiting: {reason}.", flush=True)
    return collector.samples, optical


def calibrate(options: Namespace) -> None:
    """Write the board, or the camera's pose."""
    if options.mounting == "board":
        write_bytes(path := options.output or Path("board.pdf"), board_pdf())
        print(
            f"Wrote {path}. Print it at 100%, so that a square has {1000 * SQUARE:.0f} mm, and glue it to a flat plate."
        )
        return
    from kvil_ros.ros.bringup.graph import default_calibration
    from kvil_ros.ros.plumbing.parameters import LearnerParameters

    path = options.output or default_calibration(Path(LearnerParameters.skills), options.namespace)
    check_writable(path)
    on_wrist = options.mounting == "wrist"
    print(f"Fix the board to the {'table' if on_wrist else 'tool'}. Guide the arm, and rest a second at each pose.")
    samples, optical = _collect(options)
    solution = solve(samples, on_wrist)
    median, worst = 1000 * np.percentile(solution.errors, [50, 100])
    verdict = f"{len(samples)} poses. Held out, they miss by {median:.1f} mm (median), and {worst:.1f} at most."
    save_calibration(
        Calibration(on_wrist, options.base_frame, options.tool_frame, optical, solution.camera), path, verdict
    )
    use = (
        f"Launch with calibration:={path}" if options.output else "The robot's launch file uses it from its next start"
    )
    print(
        verdict,
        f"The board's squares measure {1000 * SQUARE * solution.scale:.1f} mm.",
        f"Wrote {path}. {use}.",
        sep="\n",
    )
