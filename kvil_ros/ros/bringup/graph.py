"""Which nodes a launch file starts, and with which parameters. `ros2 launch` and `kvil launch` both ask here."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from kvil_ros.common.errors import KvilError, concerning, unknown
from kvil_ros.common.settings import checked, fields_of, read_yaml
from kvil_ros.ros.plumbing.config import config_folder
from kvil_ros.ros.plumbing.parameters import FIXED, LAB_SCENES, NODES, NONE, LearnerParameters

_GRIPPER_SIZES = {f"gripper_{size}" for size in ("opening", "reach", "retraction", "turn", "finger", "body")}


@dataclass(frozen=True)
class Argument:
    """Of a launch file."""

    default: str
    about: str
    choices: tuple[str, ...] = ()


@dataclass(frozen=True)
class NodeSpec:
    """The node `kvil_<role>`, which `kvil node <role>` runs."""

    role: str
    namespace: str
    parameters: dict[str, Any]


def _presets(kind: str) -> tuple[str, ...]:
    return tuple(sorted(file.stem for file in (config_folder() / kind).glob("*.yaml")))


def arguments(file: str) -> dict[str, Argument]:
    """The arguments of robot, sim or replay."""
    switch = ("true", "false")
    common = {
        "model": Argument(
            "demo" if file == "sim" else "",
            "The object model's file, or demo for the simulated objects. Empty: discover one for each skill.",
        ),
        "objects": Argument("", "Names to look for, separated by commas. Empty: all. With no model: MOVED,TARGET."),
        "skills": Argument("", "The folder of skills. Empty: ~/.ros/kvil."),
        "params": Argument("", "A ROS parameter file that overrides the shipped ones."),
        "namespace": Argument("", "The namespace of the nodes and their topics."),
        "use_sim_time": Argument("false" if file == "robot" else "true", "Take the time from /clock.", switch),
        "rviz": Argument("false", "Also start RViz.", switch),
    }
    camera = Argument("auto", "The camera's driver. auto finds the only camera.", ("auto", *_presets("cameras")))
    arm = Argument("generic", "The arm and its driver. The simulator has a stand-in for each.", _presets("arms"))
    grippers = (NONE, *_presets("grippers"))
    about = "The gripper and its driver. In the simulator, one that is driven brings the whole task."
    calibration = (
        "The camera's pose, from `kvil calibrate` or easy_handeye2. Empty: camera.calib in skills, if it exists."
    )
    own = {
        "robot": {
            "camera": camera,
            "arm": arm,
            "gripper": Argument(NONE, about, grippers),
            "calibration": Argument("", calibration),
            "side": Argument("both", "On two machines: which one this is.", ("both", "workstation", "arm")),
        },
        "sim": {
            "task": Argument(
                "pour", "Whose objects stand in the cell.", fields_of(NODES["simulator"][0])["task"].metadata["choices"]
            ),
            "seed": Argument("0", "Chooses the objects, their places and the viewpoint."),
            "scene": Argument(
                "prepared",
                "lab: objects lie anywhere, with no shipped model and no known camera pose. board: to calibrate that. "
                "untidy: for examples/clear_table.py.",
                fields_of(NODES["simulator"][0])["scene"].metadata["choices"],
            ),
            "trial": Argument("0", "In the lab: chooses the room, the objects and their places."),
            "calibration": Argument("", "In the lab: the camera's pose, from `kvil calibrate`."),
            "arm": arm,
            "gripper": Argument(NONE, about, tuple(name for name in grippers if name != FIXED)),
        },
        "replay": {"camera": camera},
    }
    return own[file] | common


def _checked(role: str, values: Mapping[str, Any]) -> dict[str, Any]:
    fields = {name: field for kind in NODES[role] for name, field in fields_of(kind).items()}
    if strangers := set(values) - {*fields, "use_sim_time"}:
        raise unknown(f"key of kvil_{role}", min(strangers, key=str), fields)
    return {name: checked(fields[name], value) if name in fields else value for name, value in values.items()}


def read_parameters(path: Path) -> dict[str, dict[str, Any]]:
    """Per role, the checked values of a ROS parameter file. A `/**` section goes to the nodes that know its keys."""
    found: dict[str, dict[str, Any]] = {role: {} for role in NODES}
    known = {
        role: {"use_sim_time", *(name for kind in kinds for name in fields_of(kind))} for role, kinds in NODES.items()
    }
    with concerning(path):
        for section, content in sorted(read_yaml(path).items(), key=lambda item: item[0] != "/**"):
            if (
                not isinstance(content, dict)
                or set(content) != {"ros__parameters"}
                or not isinstance(content["ros__parameters"], dict | None)
            ):
                raise KvilError(f"{section} must hold ros__parameters, with 'key: value' lines under it")
            values, role = content["ros__parameters"] or {}, str(section).rpartition("/")[2].removeprefix("kvil_")
            if role in NODES:
                found[role] |= _checked(role, values)
                continue
            if section != "/**":
                raise unknown("node", section, (f"/**/kvil_{role}" for role in NODES))
            if strangers := set(values).difference(*known.values()):
                raise unknown("key", min(strangers, key=str), set().union(*known.values()))
            for role in NODES:
                found[role] |= _checked(role, {name: value for name, value in values.items() if name in known[role]})
    return found


def resolve(file: str, given: Mapping[str, str]) -> dict[str, str]:
    """All of a launch file's arguments, with the defaults filled in."""
    declared = arguments(file)
    for name, value in given.items():
        if name not in declared:
            raise unknown("launch argument", name, declared)
        if declared[name].choices and value not in declared[name].choices:
            raise unknown(name, value, declared[name].choices)
    return {name: given.get(name, argument.default) for name, argument in declared.items()}


def _from_arguments(values: dict[str, str]) -> dict[str, dict[str, Any]]:
    for name in ("seed", "trial"):
        if not values.get(name, "0").removeprefix("-").isdecimal():
            raise KvilError(f"{name} must be a whole number, not {values[name]!r}")
    is_lab = values.get("scene") in LAB_SCENES  # whose objects the shipped model does not know
    wanted: dict[str, dict[str, Any]] = {
        "perception": {
            "model": "" if is_lab and values["model"] == "demo" else values["model"],
            "objects": values["objects"],
        },
        "learner": {"skills": values["skills"]},
        "simulator": {
            "task": values.get("task", ""),
            "seed": int(values.get("seed", 0)),
            "scene": values.get("scene", ""),
            "trial": int(values.get("trial", 0)),
            "driver": values.get("arm", ""),
        },
    }
    return {role: {name: value for name, value in entries.items() if value != ""} for role, entries in wanted.items()}


def _connect_watchdog(controller: dict[str, Any], watchdog: dict[str, Any], users_own: dict[str, Any]) -> None:
    """A watchdog that hears another topic than the controller's guards nothing. `users_own` are its overrides."""
    watchdog |= {name: controller[name] for name in ("target_topic", "position_topic") if name in controller}
    topic, relay = controller.get("wrench_topic"), watchdog.get("relay_from")
    if topic in (None, relay):
        return
    if relay and users_own.get("wrench_topic", topic) != topic:
        watchdog["relay_from"] = topic
        return
    watchdog["wrench_topic"] = topic
    if relay:  # the user has named the driver's topic, and the preset's relay stays in between
        controller["wrench_topic"] = relay


def default_calibration(skills: Path, namespace: str) -> Path:
    """Where `kvil calibrate` writes, and the launch file reads, unless they are told otherwise."""
    return skills.expanduser() / "-".join([*filter(None, namespace.split("/")), "camera.calib"])


def _use_calibration(merged: dict[str, dict[str, Any]], values: dict[str, str], usual: Path | None) -> None:
    """A calibration that was measured with a board is better than the observation of coarse collision shapes."""
    path = values["calibration"] or merged["perception"].get("calibration")
    if not path and usual is not None and usual.exists():
        path = str(usual)
    if path:
        merged["perception"]["calibration"] = path
        merged["controller"].setdefault("correct_by_sight", False)


def parameters(file: str, values: dict[str, str]) -> dict[str, dict[str, Any]]:
    """Per role, for a launch file's resolved arguments. Each file overrides those before it, and the arguments all."""
    folder = config_folder()
    files = [folder / "kvil.yaml"]
    files += [folder / "sim.yaml"] if file == "sim" else []
    files += [
        folder / f"{kind}s/{values[kind]}.yaml"
        for kind in ("camera", "arm", "gripper")
        if values.get(kind, NONE) not in ("auto", NONE)
    ]
    layers = [read_parameters(one) for one in files]
    for number in [n for n, layer in enumerate(layers) if layer["controller"].get("position_topic")][:1]:
        layers.insert(number, read_parameters(folder / "arms/position.yaml"))
    users_own = (
        read_parameters(Path(values["params"]).expanduser()) if values["params"] else {role: {} for role in NODES}
    )
    if users_own["controller"].keys() & _GRIPPER_SIZES:
        layers.append({"controller": {"gripper_from_urdf": False}})
    layers += [users_own, _from_arguments(values)]
    merged = {role: {name: value for layer in layers for name, value in layer.get(role, {}).items()} for role in NODES}
    if file == "sim" and (gripper := merged["controller"].get("gripper", NONE)) != NONE:
        merged["simulator"].setdefault("gripper", gripper)
        if merged["perception"].get("model") == "demo":
            merged["perception"]["model"] = "demo-whole"
    # The learner films through perception's camera, and finds the objects if perception has no model of them.
    shared = {name: value for name, value in merged["perception"].items() if name != "calibration"}
    merged["learner"] = shared | {"discover": not merged["perception"].get("model")} | merged["learner"]
    _connect_watchdog(merged["controller"], merged["watchdog"], users_own["watchdog"])
    # Apart, so that rehearsals never push the records of a real arm out.
    skills = merged["learner"].get("skills", LearnerParameters.skills)
    merged["recorder"].setdefault("folder", str(Path(skills, "simulated-runs" if file == "sim" else "runs")))
    if merged["controller"].get("gripper", NONE) != NONE:
        words = ["simulated"] if values["use_sim_time"] == "true" else []
        words += [*filter(None, values["namespace"].split("/")), "gripper.load"]
        merged["controller"].setdefault("memory_file", str(Path(skills, "-".join(words))))
        merged["controller"].setdefault("home_file", str(Path(skills, "-".join([*words[:-1], "home.yaml"]))))
    if file != "replay":  # a simulated camera is never where the real one was measured to be
        usual = default_calibration(Path(skills), values["namespace"])
        _use_calibration(merged, values, usual if file == "robot" else None)
    return merged


def nodes(file: str, given: Mapping[str, str]) -> list[NodeSpec]:
    """In the order in which to stop them: the controller first, and its watchdog after it."""
    values = resolve(file, given)
    arm_side, teaching = ["controller", "watchdog"], ["perception", "learner", "markers"]
    sides = {"arm": arm_side, "workstation": [*teaching, "recorder"], "both": [*arm_side, *teaching, "recorder"]}
    roles = {"robot": sides[values.get("side", "both")], "sim": [*sides["both"], "simulator"], "replay": teaching}
    merged, clock = parameters(file, values), {"use_sim_time": values["use_sim_time"] == "true"}
    return [NodeSpec(role, values["namespace"], merged[role] | clock) for role in roles[file]]
