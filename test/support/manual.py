"""The manual's code blocks, and terminals in which to run them as they are written."""

import os
import re
import shlex
import signal
from contextlib import closing
from pathlib import Path

from support.ros import Probe, finish, kvil_process

DOCS = Path(__file__).parents[2] / "docs"
EXAMPLES = DOCS.parent / "examples"
NEEDS_HARDWARE = "needs hardware"  # in a comment: for that line, or on a block's first line for all of it


def blocks(page, heading, language):
    """The code blocks of one section."""
    section = (DOCS / page).read_text().partition(f"# {heading}\n")[2].partition("\n## ")[0]
    found = re.findall(rf"```{language}\n(.*?)```", section, re.S)
    assert found
    return found


def commands(block):
    """The words after `kvil` of each line that can be run here. A launch file is started by `kvil launch`."""
    if block.lower().startswith(f"# {NEEDS_HARDWARE}"):
        return []
    block = re.sub(r"ros2 launch kvil_ros (\w+)\.launch\.py", r"kvil launch \1", block).replace(" rviz:=true", "")
    lines = [line for line in block.splitlines() if line.startswith("kvil ") and NEEDS_HARDWARE not in line]
    return [shlex.split(line, comments=True)[1:] for line in lines]


class Terminals:
    """A launch keeps running in one, until the next launch. The other commands run in a second, and must succeed."""

    def __init__(self, folder):
        self._folder, self._launch = folder, None

    def follow(self, page, heading):
        """Run a section's commands. Returns what each printed, by its first word."""
        printed = {}
        for words in (words for block in blocks(page, heading, "sh") for words in commands(block)):
            if words[0] == "launch":
                self._start(words)
            else:
                status, printed[words[0]] = finish(kvil_process(*words, cwd=self._folder), 1500)
                assert status == 0, (words, printed)
        return printed

    def _start(self, words):
        self.close()
        self._launch = kvil_process(*words, cwd=self._folder, start_new_session=True)
        with closing(Probe()) as probe:
            probe.wait(lambda: probe.status("perception") and probe.status("controller") in ("", "idle"), 180)

    def close(self):
        if (launch := self._launch) is not None:
            self._launch = None
            os.killpg(launch.pid, signal.SIGINT)
            status, output = finish(launch)
            assert status == 0 and "Traceback" not in output, output
