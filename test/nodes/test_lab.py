"""A lab's whole path: its own bags, no shipped model, a calibration, and a stock arm."""

import pytest
from support.ros import finish, kvil_process

import kvil_ros as kvil


@pytest.mark.usefixtures("with_sam")
@pytest.mark.parametrize("task", ["place", pytest.param("pour", marks=pytest.mark.long)])
def test_from_three_bags_to_other_objects_in_another_room(task, tmp_path):
    status, output = finish(kvil_process("demo", task, "--whole", "--no-scan", "-o", tmp_path), 1500)
    assert status == 0 and "Take hold of" in output and "ok   hardest hit" in output, output
    assert "Traceback" not in (tmp_path / "nodes.log").read_text()
    assert all((tmp_path / name).stat().st_size for name in ("report.html", "run.mp4", "camera.calib"))
    assert kvil.load_execution(tmp_path).cause == kvil.Cause.DONE
