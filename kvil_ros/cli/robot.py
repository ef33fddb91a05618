"""The commands that are clients of the running nodes, such as kvil record, kvil execute and kvil stop."""

import math
import signal
import sys
import time
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from kvil_ros.common.errors import KvilError
from kvil_ros.common.progress import busy, share_bar
from kvil_ros.ros.clients.client import Client
from kvil_ros.ros.clients.runs import Result
from kvil_ros.ros.plumbing.dds import avoid_shared_memory


@contextmanager
def _interrupt_deferred() -> Iterator[None]:
    """Ctrl-C takes effect when the block has ended."""
    pressed: list[int] = []
    usual = signal.signal(signal.SIGINT, lambda number, _: pressed.append(number))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, usual)
    if pressed:
        raise KeyboardInterrupt


def record(options: Namespace) -> None:
    """Record one demonstration. Ctrl-C discards it."""
    with Client(options.namespace) as client:
        started = ""
        try:
            with _interrupt_deferred():  # until the learner answers, nobody knows if there is something to discard
                started = client.start_demonstration(options.skill)
            print(started, "" if options.seconds else "Press Enter to finish, or Ctrl-C to discard.", flush=True)
            with suppress(EOFError):
                time.sleep(options.seconds) if options.seconds else input()
        except KeyboardInterrupt:
            if started:
                print(client.discard_demonstration(options.skill))
            raise
        with busy("Learning"):
            print(client.stop_demonstration())


def discard(options: Namespace) -> None:
    """Take the last demonstration back."""
    with Client(options.namespace) as client:
        print(client.discard_demonstration(options.skill))


def result_lines(result: Result) -> list[str]:
    """How an execution ended, in words."""
    errors = [
        f"{name}: {1000 * error:.1f} mm from its constraint, as perceived" for name, error in result.errors.items()
    ]
    return [f"{result.cause}: {result.message}", *errors]


def objects(options: Namespace) -> None:
    """Print a table of the objects in view."""
    with Client(options.namespace) as client:
        instances = client.objects(options.skill)
    if not instances:
        print("The camera shows none of the skill's objects.")
        return
    width = max(len(one.id) for one in instances)
    print(f"{'id':{width}}  {'x':>6} {'y':>6} {'z (m)':>6}  heading  confidence   at {instances[0].time:.2f} s")
    for one in instances:
        place, heading = " ".join(f"{value:6.3f}" for value in one.position), math.atan2(one.pose[1, 0], one.pose[0, 0])
        note = "   followed" if one.followed else ""
        print(f"{one.id:{width}}  {place}  {math.degrees(heading):6.0f}°  {one.confidence:10.2f}{note}")


def execute(options: Namespace) -> int:
    """Run a skill. Returns 1 if it did not end as done."""
    with Client(options.namespace) as client, share_bar(f"Executing {options.skill}") as advance:
        result = client.execute(
            options.skill,
            options.speed,
            options.object,
            advance,
            repeats=options.repeats,
            force=options.force,
            instances=options.use,
            offset=options.offset,
        )
    if result.cause in ("refused", "busy"):
        raise KvilError(f"{options.skill}: {result.message}")
    print(*result_lines(result), sep="\n")
    return int(not result.success)


def stop(options: Namespace) -> None:
    """Stop the arm and hold it."""
    avoid_shared_memory()
    with Client(options.namespace) as client:
        print(client.stop())


def release(options: Namespace) -> None:
    """Let the arm float."""
    avoid_shared_memory()
    with Client(options.namespace) as client:
        print(client.release())


def recover(options: Namespace) -> None:
    """Set down what is held, open, and back away."""
    with Client(options.namespace) as client:
        print(client.recover())


def home(options: Namespace) -> None:
    """Take the arm home, or say where that is."""
    with Client(options.namespace) as client:
        print(client.set_home() if options.set else client.home())


def gripper(options: Namespace) -> None:
    """Open or close it."""
    with Client(options.namespace) as client:
        print(client.open_gripper() if options.action == "open" else client.close_gripper())


def doctor(options: Namespace) -> int:
    """Print what is missing. Returns 1 if anything is."""
    from kvil_ros.ros.clients.doctor import examine

    problems, figures = examine(options.namespace)
    for name, value in figures.items():
        print(f"{name}: {value}", file=sys.stderr)
    print(*problems or ["Nothing is missing."], sep="\n")
    return int(bool(problems))
