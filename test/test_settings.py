import pytest

from kvil_ros import KvilError
from kvil_ros.common.settings import read_overrides
from kvil_ros.control.settings import ControlSettings

TEXT = "# Grenzwerte für die Zelle\nmax_lead: 5e-3\nmax_force: 30\nworkspace_min: [0, -.5, 1E-1]\n"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_files_are_read_as_editors_save_them(tmp_path, encoding, newline):
    (tmp_path / "c.yaml").write_text(TEXT, encoding, newline=newline)
    values = read_overrides(ControlSettings, tmp_path / "c.yaml")
    assert values == {"max_lead": 0.005, "max_force": 30.0, "workspace_min": (0.0, -0.5, 0.1)}
    assert isinstance(values["max_force"], float)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("max_sped: 0.1", "did you mean 'max_speed'"),
        ("max_speed: 7", "from 0.01 to 1"),
        ("max_speed: .nan", "must be a number"),
        ("max_speed: 0,1", "must be a number"),
        ("max_speed: true", "must be a number"),
        ("priority: 1", "true or false"),
        ("workspace_min: [0, 0]", "list of 3"),
        ("max_speed: 0.1\nmax_speed: 0.2", "given twice"),
        ("max_speed: [", "not valid YAML"),
        ("a: !!python/object/apply:os.getcwd []", "not valid YAML"),
        ("- 1", "key: value"),
    ],
)
def test_mistakes_are_named(tmp_path, text, cause):
    (tmp_path / "c.yaml").write_text(text)
    with pytest.raises(KvilError, match=f"c.yaml: .*{cause}"):
        read_overrides(ControlSettings, tmp_path / "c.yaml")
