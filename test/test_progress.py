"""What a terminal shows while a command works."""

import os
import pty
import select
import subprocess
import sys

PROGRAM = """
import sys
from kvil_ros.common.progress import busy, share_bar

with busy("kvil [red]slow"):
    sys.stdin.readline()
    print("for the pipe")
    with share_bar("Tracking") as advance:
        advance(0.4)
        sys.stdin.readline()
"""


def wait_for(terminal, text):
    shown = b""
    while text.encode() not in shown:
        assert select.select([terminal], [], [], 60)[0] and len(shown) < 100_000, shown
        shown += os.read(terminal, 4096)


def test_slow_work_shows_a_bar_and_what_it_prints_still_reaches_a_pipe():
    terminal, errors = pty.openpty()
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": errors}
    process = subprocess.Popen([sys.executable, "-c", PROGRAM], env=os.environ | {"TERM": "xterm"}, bufsize=0, **pipes)
    try:
        for text in ("kvil [red]slow", "40%"):
            wait_for(terminal, text)
            process.stdin.write(b"\n")
        assert process.communicate(timeout=60)[0] == b"for the pipe\n" and process.returncode == 0
    finally:
        process.kill()
        os.close(terminal)
        os.close(errors)


def test_nothing_is_drawn_without_a_terminal():
    ended = subprocess.run([sys.executable, "-c", PROGRAM], input="\n\n", capture_output=True, text=True, timeout=60)
    assert (ended.stdout, ended.stderr) == ("for the pipe\n", "")
