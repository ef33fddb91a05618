"""kvil launch, kvil node and kvil replay."""

import sys
import time
from argparse import Namespace
from contextlib import closing, suppress

from kvil_ros.common.errors import KvilError

_REFUSED = 2


def node(options: Namespace) -> None:
    """Run one node until it is interrupted."""
    from kvil_ros.ros.nodes.running import run_node

    run_node(options.name, options.ros_arguments)


def launch(options: Namespace) -> int:
    """Run a launch file's nodes until Ctrl-C, or until one refuses to start."""
    from kvil_ros.ros.bringup import graph, rviz
    from kvil_ros.ros.bringup.runner import Runner

    if strangers := [word for word in options.arguments if ":=" not in word]:
        raise KvilError(f"expected name:=value, not {strangers[0]!r}")
    values = graph.resolve(options.file, dict(word.split(":=", 1) for word in options.arguments))
    with suppress(KeyboardInterrupt), Runner(graph.nodes(options.file, values)) as runner:
        if values["rviz"] == "true":
            runner.start_rviz(rviz.arguments(options.file, values), values["use_sim_time"])
        print(f"Started {', '.join(runner.processes)}. Ctrl-C ends them.", flush=True)
        known: dict[str, int] = {}
        # The others go on when one dies, so that the arm is still held. One that refused to start has said why.
        while _REFUSED not in known.values() and len(known) < len(runner.processes):
            time.sleep(0.2)
            for name, status in runner.ended().items() - known.items():
                known[name] = status
                if status != _REFUSED:
                    print(f"kvil: {name} ended with status {status}", file=sys.stderr)
        return _REFUSED if _REFUSED in known.values() else 1
    return 0


def replay(options: Namespace) -> None:
    """Play a recording, and with `--teach` record it as a demonstration."""
    from kvil_ros.cli.recordings import recording_of
    from kvil_ros.ros.clients.client import Client
    from kvil_ros.ros.clients.replay import Player

    if options.teach and options.loop:
        raise KvilError("--teach plays once, so it cannot --loop")
    with closing(Player(recording_of(options.recording, options), options.namespace)) as player:
        player.wait_for_subscribers()
        if not options.teach:
            player.play(options.rate)
            while options.loop:
                player.play(options.rate)
            return
        with Client(options.namespace) as client:
            client.start_demonstration(options.teach)
            try:
                player.play(options.rate)
                player.wait_until_received()
            except BaseException:
                client.discard_demonstration(options.teach)
                raise
            print(client.stop_demonstration())
