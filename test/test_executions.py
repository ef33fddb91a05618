from dataclasses import replace

import numpy as np
import pytest
from support.executions import blocked

from kvil_ros.common.archive import pack_document
from kvil_ros.documents.executions import FORMAT, VERSION, keep, load_execution


def test_the_folder_is_bounded_and_only_old_records_go(tmp_path):
    (tmp_path / "my notes.run").write_bytes(bytes(10**6))
    size = keep(blocked(), tmp_path, 10**9).stat().st_size
    # The clock has been set back, so the newest has the earliest name.
    files = [
        keep(replace(blocked(), date=f"2020-01-0{day}T10:00:00.000+00:00"), tmp_path, 3 * size + 50)
        for day in (5, 4, 3, 2)
    ]
    assert set(tmp_path.iterdir()) == {tmp_path / "my notes.run", *files[1:]}
    assert load_execution(tmp_path).date.startswith("2020-01-02")
    assert keep(blocked(), tmp_path, 0).exists() and len(list(tmp_path.iterdir())) == 2


def test_refusals_never_take_the_place_of_runs(tmp_path):
    def kept(cause, second):
        record = replace(blocked(), cause=cause, date=f"2020-01-01T10:00:{second:02}.000+00:00")
        return keep(record, tmp_path, 30 * size)

    size = keep(blocked(), tmp_path / "one", 0).stat().st_size + 20
    runs = [kept("done", second) for second in range(20)]
    refusals = [kept("refused", second) for second in range(20, 50)]
    assert set(tmp_path.glob("*.run")) == {*runs, *refusals[-3:]}
    runs += [kept("done", second) for second in range(50, 60)]
    assert set(tmp_path.glob("*.run")) == set(runs)
    assert {kept("refused", 0), *runs} == set(tmp_path.glob("*.run"))


def test_a_skills_name_cannot_lead_out_of_the_folder(tmp_path):
    assert keep(replace(blocked(), skill="../../x"), tmp_path / "runs", 0).parent == tmp_path / "runs"
    assert load_execution(tmp_path / "runs").skill == "../../x"


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"text", "no .npz archive"),
        (pack_document(FORMAT, 1, {"skill": "pour"}), "damaged"),
        (pack_document(FORMAT, 1, vars(replace(blocked(), lead=np.zeros(1), events=[]))), "do not fit together"),
        (pack_document(FORMAT, VERSION + 1, {}), "upgrade"),
    ],
    ids=["text", "incomplete", "uneven", "newer"],
)
def test_a_broken_record_is_refused(tmp_path, refusal, content, cause):
    (tmp_path / "a.run").write_bytes(content)
    assert cause in refusal("report", tmp_path / "a.run", "-o", tmp_path / "a.html")
    assert "holds no record" in refusal("report", tmp_path, "-o", tmp_path / "a.html")
