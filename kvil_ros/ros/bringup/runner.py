"""Starting the graph's nodes as processes, where `ros2 launch` is absent."""

import ctypes
import os
import secrets
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

import yaml

from kvil_ros.common.errors import KvilError
from kvil_ros.ros.bringup.graph import NodeSpec

_GRACE = 5.0  # seconds between asking a process to end and killing it
_DOMAINS = range(1, 100)
# RTPS gives each domain a block of UDP ports. Its participants count up from the tenth, and none takes the ninth.
_FIRST_PORT, _PORTS_A_DOMAIN, _UNUSED_PORT, _PARTICIPANTS_PORTS = 7400, 250, 9, range(10, 50)
_PR_SET_PDEATHSIG = 1
# Unlike `-m kvil_ros`, this imports nothing from the working directory.
KVIL = [sys.executable, "-c", "import sys; sys.path = [p for p in sys.path if p]; import kvil_ros.__main__"]
_prctl = ctypes.CDLL(None).prctl


def claim_domain() -> tuple[int, socket.socket]:
    """A ROS domain that nothing on this computer uses. No other claim gets it while the socket is open."""
    others = [domain for domain in _DOMAINS if str(domain) != os.environ.get("ROS_DOMAIN_ID")]
    for domain in secrets.SystemRandom().sample(others, len(others)):
        first_port, claim = _FIRST_PORT + _PORTS_A_DOMAIN * domain, socket.socket(type=socket.SOCK_DGRAM)
        try:
            claim.bind(("127.0.0.1", first_port + _UNUSED_PORT))
            for participant in _PARTICIPANTS_PORTS:
                with socket.socket(type=socket.SOCK_DGRAM) as probe:
                    probe.bind(("127.0.0.1", first_port + participant))
            return domain, claim
        except OSError:
            claim.close()
    raise KvilError("every ROS domain is in use on this computer")


def private_network() -> tuple[dict[str, str], str]:
    """Environment and namespace in which a simulated graph can reach no robot, and no other simulation."""
    environment = {"ROS_AUTOMATIC_DISCOVERY_RANGE": "LOCALHOST", "ROS_STATIC_PEERS": "", "ROS_DISCOVERY_SERVER": ""}
    if os.environ.get("ROS_DISTRO") == "humble":  # it has no discovery range, and later releases warn of this name
        environment["ROS_LOCALHOST_ONLY"] = "1"
    domain, claim = claim_domain()
    claim.detach()  # stays open until this process ends
    return environment | {"ROS_DOMAIN_ID": str(domain)}, f"demo_{secrets.token_hex(4)}"


class Runner:
    """A context in which the nodes run. They also end when this process is killed."""

    def __init__(
        self, specs: Sequence[NodeSpec], environment: Mapping[str, str] | None = None, log: IO[Any] | None = None
    ) -> None:
        self.processes: dict[str, subprocess.Popen[bytes]] = {}
        self._specs, self._log = specs, log
        self._environment = {**os.environ, **(environment or {})}
        self._folder = tempfile.TemporaryDirectory(prefix="kvil-")

    def __enter__(self) -> "Runner":
        try:
            for spec in self._specs:
                self.start(spec)
        except BaseException:
            self.__exit__()
            raise
        return self

    def start(self, spec: NodeSpec) -> None:
        """Start one node, also in place of one that has ended."""
        file = Path(self._folder.name, f"{spec.role}.yaml")
        # Quoted, so that ROS takes a skill named 1 or true for text.
        values = {name: _Text(value) if isinstance(value, str) else value for name, value in spec.parameters.items()}
        file.write_text(yaml.dump({"/**": {"ros__parameters": values}}, Dumper=_Dumper, allow_unicode=True), "utf-8")
        namespace = ["-r", f"__ns:=/{spec.namespace.strip('/')}"]
        self._spawn(spec.role, [*KVIL, "node", spec.role, "--ros-args", *namespace, "--params-file", str(file)])

    def start_rviz(self, arguments: list[str], use_sim_time: str) -> None:
        """Start RViz, if it is installed."""
        if shutil.which("rviz2") is None:
            raise KvilError("rviz:=true needs rviz2, which is not on the PATH")
        self._spawn("rviz", ["rviz2", *arguments, "--ros-args", "-p", f"use_sim_time:={use_sim_time}"])

    def _spawn(self, name: str, command: list[str]) -> None:
        self.processes[name] = subprocess.Popen(
            command,
            env=self._environment,
            stdin=subprocess.DEVNULL,
            stdout=self._log,
            stderr=self._log,
            start_new_session=True,  # Ctrl-C reaches only this process, which then ends them in order
            preexec_fn=lambda: _prctl(_PR_SET_PDEATHSIG, signal.SIGTERM),
        )

    def ended(self) -> dict[str, int]:
        """The exit status of each process that no longer runs."""
        return {name: process.returncode for name, process in self.processes.items() if process.poll() is not None}

    def __exit__(self, *_: object) -> None:
        first = [process for name, process in self.processes.items() if name == "controller"]
        for group in (first, list(self.processes.values())):
            for process in group:
                process.send_signal(signal.SIGINT)
            for process in group:
                with suppress(subprocess.TimeoutExpired, KeyboardInterrupt):
                    process.wait(_GRACE)
                process.kill()
                process.wait()
        self._folder.cleanup()


class _Text(str):
    pass


class _Dumper(yaml.SafeDumper):
    pass


_Dumper.add_representer(_Text, lambda dumper, text: dumper.represent_scalar("tag:yaml.org,2002:str", str(text), '"'))
