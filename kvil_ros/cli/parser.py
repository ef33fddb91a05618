"""Every subcommand and flag."""

import argparse
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {message} (see {self.prog} --help)\n")

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        """`--names` takes two words at most, so that recordings may follow it."""
        words = list(sys.argv[1:] if args is None else args)
        if "--names" in words:
            start = words.index("--names")
            following = words[start + 1 : start + 4]
            if len(following) == 3 and not any(word.startswith("-") for word in following):
                end = words.index("--") if "--" in words[start:] else len(words)
                words = words[:start] + words[start + 3 : end] + words[start : start + 3] + words[end:]
        return super().parse_known_args(words, namespace)


def _positive(kind: type) -> Callable[[str], Any]:
    def positive(text: str) -> Any:
        if not 0 < kind(text) < 1e9:
            raise ValueError(text)
        return kind(text)

    return positive


def _numbers(text: str) -> list[float]:
    return [float(word) for word in text.split(",")]


def build_parser() -> argparse.ArgumentParser:
    """The parser. Its result names the `module` of `cli` and the `command` in it."""
    parser = _Parser(prog="kvil", description="Teach a robot arm a task by showing it to an RGB-D camera.")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(module: str, name: str, about: str, output: str = "", camera: bool = False) -> Callable[..., Any]:
        sub = commands.add_parser(name, help=about, description=about, allow_abbrev=False)
        sub.set_defaults(module=module)
        if output:
            sub.add_argument("-o", "--output", type=Path, required=True, metavar=output)
        if camera:
            sub.add_argument("--camera", default="", help="the camera's namespace, if there are several")
            sub.add_argument(
                "--depth-scale", type=float, metavar="S", help="metres per count of depth, or counts per metre"
            )
            sub.add_argument("--intrinsics", metavar="FILE|FX,FY,CX,CY", help="the colour camera's calibration")
            sub.add_argument("--as-is", action="store_true", help="correct and refuse nothing that the images suggest")
        if module == "robot":
            sub.add_argument("--namespace", default="", help="the namespace that the nodes were launched in")
        return sub.add_argument

    add = command("demo", "demo", "teach and run a task in simulation, from pixels to the arm")
    add(
        "task",
        nargs="?",
        default="pour",
        choices=("press", "fetch", "pour", "hang", "insert", "sweep", "place", "stir"),
    )
    add(
        "--whole",
        action="store_true",
        help="from the table, with a gripper: grasp, touch, let go; place and stir always are",
    )
    add("--seed", type=int, default=0, help="chooses the objects, places and viewpoints")
    add(
        "--no-scan",
        action="store_true",
        help="discover the objects in the demonstrations; with --whole, this is a lab's whole path",
    )
    add("-o", "--output", type=Path, default=Path("out/demo"), metavar="DIR")

    add = command("recordings", "inspect", "say whether a recording will do, and what it holds", camera=True)
    add("recording", type=Path)
    add = command("recordings", "export", "write a recording as a frame folder", "DIR", camera=True)
    add("recording", type=Path)

    def discovery_flags(add: Callable[..., Any]) -> None:
        add(
            "--names",
            nargs="+",
            metavar=("MOVED", "TARGET"),
            help="what to call what is moved (or hand), and what it is brought to; with one name, the task is done on "
            "the table; default: workpiece target",
        )
        add(
            "--at",
            action="append",
            default=[],
            metavar="[N:]NAME=X,Y[,X2,Y2]",
            help="point an object out, by a pixel or a box in the first frame of recording N (default: 1)",
        )

    add = command("objects", "discover", "make an object model from demonstrations alone", "MODEL", camera=True)
    add("recordings", type=Path, nargs="+", metavar="demo")
    discovery_flags(add)
    add = command("objects", "weights", "download the pretrained vision models now, and not on first use")
    add("folder", type=Path, nargs="?", help="to carry to a computer with no network; default: the one that kvil uses")
    add = command("objects", "scan", "reconstruct an object from a sweep around it, and mask it", "SCAN", camera=True)
    add("recording", type=Path)
    add("--name", required=True, help="the object's category, such as kettle")
    add = command("objects", "train", "train an object model on scans")
    add("-o", "--output", type=Path, metavar="MODEL", help="default with --update: the same file")
    add("scans", type=Path, nargs="+", metavar="scan")
    add("--steps", type=_positive(int), help="of the network's training; default: 700")
    add("--update", type=Path, metavar="MODEL", help="add the scans to this model, whose skills and tracks stay valid")
    add("--network", choices=("lite", "paper"), default="lite", help="paper: ResNet-34 and Mask R-CNN")
    add = command("objects", "track", "follow the objects and the hand through a recording", "DEMO.npz", camera=True)
    add("recording", type=Path)
    add(
        "--objects",
        type=Path,
        required=True,
        metavar="MODEL",
        help="an object model, or demo for the simulated objects",
    )
    add("--only", nargs="+", default=[], metavar="NAME", help="look for just these objects, which is faster")
    add("--at", action="append", default=[], metavar="NAME=X,Y", help="of several, follow the one at this pixel")
    add("--video", type=Path, metavar="FILE", help="also draw the masks and points over the recording")

    add = command("skills", "learn", "learn a skill from tracks files or recordings", camera=True)
    add("demonstrations", type=Path, nargs="*", metavar="demo")
    add("-o", "--output", type=Path, metavar="SKILL", help="default with --update: the same file")
    add(
        "--objects",
        type=Path,
        metavar="MODEL",
        help="to track recordings with; default: discover one, and write it beside the skill",
    )
    discovery_flags(add)
    add("--only", nargs="+", default=[], metavar="NAME", help="track just these objects")
    add("--update", type=Path, metavar="SKILL", help="add the demonstrations to this skill's")
    add("--without", action="append", default=[], metavar="DEMO", help="take one back, by name or number")
    add("--config", type=Path, metavar="YAML", help="overrides of the learner's settings")
    add = command("skills", "show", "say what a skill has learned, and what to demonstrate next")
    add("skill", type=Path)
    add("--json", action="store_true")
    add = command(
        "skills", "report", "draw a skill, or the record of an execution, as one offline web page", "FILE.html"
    )
    add("skill", type=Path, help="a skill, a .run file, or a folder of those for the newest")
    add = command("skills", "rollout", "run the controller on an ideal arm in a scene", "OUT.npz")
    add("skill", type=Path)
    add("scene", type=Path)
    add("--config", type=Path, metavar="YAML", help="overrides of the controller's settings")
    add("--repeats", type=int, default=0, metavar="N", help="laps of a repeated motion; by default as demonstrated")

    add = command("robot", "record", "record one demonstration with the running nodes")
    add("skill")
    add("--seconds", type=_positive(float), help="default: until Enter is pressed")
    add = command("robot", "discard", "take back a skill's last recorded demonstration")
    add("skill")
    add = command("robot", "objects", "list the objects of a skill's kinds that the camera shows, with their ids")
    add("skill", nargs="?", default="", help="default: the one that is loaded")

    def goal_flags(add: Callable[..., Any]) -> None:
        add("--speed", type=float, default=1.0, help="above 0 and at most 1, the demonstrated pace")
        add("--object", default="", help="move only this object, if the skill moves several")
        add("--repeats", type=int, default=0, metavar="N", help="laps of a repeated motion; by default as demonstrated")
        add("--force", action="store_true", help="run a skill that failed its own check")
        add("--use", action="append", default=[], metavar="ID", help="this one of its kind, from `kvil objects`")
        add("--offset", type=_numbers, default=[0, 0, 0], metavar="X,Y,Z", help="metres, in the target's level frame")

    add = command("planning", "plan", "say whether the arm could do a skill and how, and move nothing")
    add("skill", help="its name; with --scene, its file")
    goal_flags(add)
    add("-o", "--output", type=Path, metavar="FILE.csv", help="write the trajectory")
    add("--namespace", default="", help="the namespace that the nodes were launched in")
    add("--scene", type=Path, metavar="TRACKS", help="plan with no nodes, for these points in the arm's base frame")
    add("--urdf", type=Path, help="with --scene: the arm")
    add("--joints", type=_numbers, metavar="Q1,Q2,...", help="with --scene: radians at the start")
    add("--base-frame", default="base_link", help="with --scene; default: base_link")
    add("--tool-frame", default="tool0", help="with --scene; default: tool0")
    add("--config", type=Path, metavar="YAML", help="with --scene: overrides of the controller's settings")
    add = command("robot", "execute", "have the arm do a skill; Ctrl-C cancels")
    add("skill")
    goal_flags(add)
    command("robot", "stop", "stop the arm and hold it there")
    command("robot", "release", "stop holding the arm, which then floats, or goes back to its former controller")
    command("robot", "recover", "after a stop or a fault: set down what is held, open, and back away")
    add = command("robot", "home", "take the empty gripper to its home pose, round what the camera shows")
    add("--set", action="store_true", help="move nothing, and keep the present pose as home")
    add = command("robot", "gripper", "open or close the gripper; what it holds falls when it opens")
    add("action", choices=("open", "close"))
    command("robot", "doctor", "name what is missing from the running graph")

    add = command("calibrating", "calibrate", "find the camera's pose, while you guide the arm before a printed board")
    add("mounting", choices=("board", "fixed", "wrist"), help="where the camera is; board writes the PDF to print")
    add("-o", "--output", type=Path, metavar="FILE", help="default: board.pdf, or where the launch file looks")
    add("--poses", type=_positive(int), default=15, metavar="N", help="at least so many are taken; default: 15")
    add("--base-frame", default="base_link", help="default: base_link")
    add("--tool-frame", default="tool0", help="default: tool0")
    add("--camera", default="", help="the camera's namespace, if there are several")
    add("--namespace", default="", help="the namespace that the nodes will be launched in")

    add = command("graph", "replay", "play a recording onto a camera's topics, with /clock", camera=True)
    add("recording", type=Path)
    add("--rate", type=_positive(float), default=1.0, help="times the recorded pace")
    add("--loop", action="store_true", help="start again at the end, until Ctrl-C")
    add("--teach", default="", metavar="SKILL", help="record it as a demonstration of this skill")
    add("--namespace", default="", help="the namespace that the nodes were launched in")
    add = command("graph", "launch", "start the nodes of a launch file, where ros2 launch is absent")
    add("file", choices=("robot", "sim", "replay"))
    add("arguments", nargs="*", metavar="name:=value")
    add = command("graph", "node", "run one node; takes --ros-args")
    add("name", choices=("perception", "learner", "controller", "watchdog", "markers", "recorder", "simulator"))
    return parser
