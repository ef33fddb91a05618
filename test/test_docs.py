import re
import shlex
from pathlib import Path

import pytest
from support import reference

import kvil_ros
from kvil_ros.cli.parser import build_parser
from kvil_ros.ros.bringup import graph

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def test_the_reference_lists_the_parameters_and_arguments_as_they_are():
    assert reference.PAGE.read_text().partition(reference.MARK)[2] == reference.generated(), (
        "run test/support/reference.py"
    )


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere_and_commands_parse(page):
    text = page.read_text()
    assert all((page.parent / target).exists() for target in re.findall(r"\]\((?!http)([^)#]+)", text))
    for command in re.findall(r"^(?:\.venv/bin/)?kvil (.*)", text, re.M):
        assert build_parser().parse_args(shlex.split(command, comments=True)).command
    for file, words in re.findall(r"^(?:kvil launch|ros2 launch kvil_ros) (\w+)\S*(.*)", text, re.M):
        assert graph.resolve(file, dict(word.split(":=") for word in shlex.split(words, comments=True)))


def test_the_python_api_is_documented_and_importable():
    manual = (ROOT / "docs/python.md").read_text()
    assert [name for name in kvil_ros.__all__ if f"`{name}" not in manual or not getattr(kvil_ros, name).__doc__] == []
    listed = re.findall(r"^::: (.*)", (ROOT / "docs/api.md").read_text(), re.M)
    assert listed == [f"{getattr(kvil_ros, name).__module__}.{name}" for name in kvil_ros.__all__]


def test_every_cause_is_in_the_safety_page():
    source = "".join(
        file.read_text()
        for folder in ("control", "execution", "ros")
        for file in (ROOT / "kvil_ros" / folder).rglob("*.py")
    )
    causes = set(
        re.findall(r'(?:(?:stop|distrust|Outcome|_release|FaultError|Verdict)\(|[A-Z]: \()\s*"(\w+)",', source)
    )
    assert len(causes) > 10 and causes <= {cause.value for cause in kvil_ros.Cause}
    assert [cause for cause in kvil_ros.Cause if f"`{cause}`" not in (ROOT / "docs/safety.md").read_text()] == []
