from importlib import import_module

import pytest

from fiscids_sysid.assess.experiment import diagnose


@pytest.fixture
def study(root, monkeypatch):
    monkeypatch.syspath_prepend(root)
    return import_module("studies.accuracy.closed_loop")


def test_no_plant_is_wrong_in_silence(study, tmp_path):
    study.main(["--quick", "--estimators", "QNARX", "--out", str(tmp_path)])
    text = (tmp_path / "closed_loop.md").read_text("utf-8")
    assert "| QNARX | all | 1 | 1 | 1 |" in text
    assert "0 gave a warning" in text


@pytest.mark.parametrize(("seed", "moves"), [(128, 40), (142, 20), (60, 0), (104, 0)])
def test_a_derivatives_kick_or_swing_is_not_taken_for_a_plants(study, seed, moves):
    assert diagnose([study.record(seed, moves)]).feedback == (0,)
