"""The generated half of docs/reference.md. Run this file to rewrite it."""

from dataclasses import fields
from pathlib import Path

from kvil_ros.ros.bringup import graph
from kvil_ros.ros.plumbing.parameters import NODES

PAGE = Path(__file__).parents[2] / "docs/reference.md"
MARK = "<!-- The rest is written by test/support/reference.py. -->\n"


def _value(value):
    text = str(list(value) if isinstance(value, tuple) else value)
    return f"`{text.lower() if isinstance(value, bool) else text}`" if text else ""


def generated():
    lines = ["", "## Launch arguments", "", "| Argument | Files | Choices | Meaning |", "|---|---|---|---|"]
    files = {file: graph.arguments(file) for file in ("robot", "sim", "replay")}
    for name, argument in {name: a for arguments in files.values() for name, a in arguments.items()}.items():
        uses = ", ".join(f"{file} {_value(a[name].default)}".strip() for file, a in files.items() if name in a)
        lines.append(f"| `{name}` | {uses} | {', '.join(argument.choices)} | {argument.about} |")
    for role, kinds in NODES.items():
        for kind, when in zip(kinds, ("fixed at the start", "that can change")):
            lines += ["", f"## Parameters of `kvil_{role}`, {when}", ""]
            lines += ["| Name | Default | Range | Meaning |", "|---|---|---|---|"]
            for field in fields(kind):
                rules = field.metadata
                span = ", ".join(rules["choices"]) if rules["low"] is None else f"{rules['low']} to {rules['high']}"
                lines.append(f"| `{field.name}` | {_value(field.default)} | {span} | {rules['about']} |")
    return "\n".join(lines) + "\n"


def documented_interfaces():
    """The (name, type) of every topic, service and action in the hand-written tables."""
    rows = (line.split("|") for line in PAGE.read_text().partition(MARK)[0].splitlines() if line.startswith("| `"))
    return {(row[1].strip(" `"), row[2].strip(" `")) for row in rows}


if __name__ == "__main__":
    PAGE.write_text(PAGE.read_text().partition(MARK)[0] + MARK + generated())
