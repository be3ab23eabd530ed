import shutil
import subprocess
import zipfile

import numpy as np
import pytest
from numpy.testing import assert_allclose

from fiscids_sysid import InputError, control
from fiscids_sysid.model import Lags

fmpy = pytest.importorskip("fmpy")
pytestmark = pytest.mark.filterwarnings("ignore::fiscids_sysid.GuardWarning")


@pytest.mark.parametrize("lags", [Lags(((1,), (1, 2)), ((1,), (2,))), Lags(((1, 3),), ((0, 2),)), Lags(((1, 2),))])
def test_fmpy_validates_the_fmu_and_simulates_what_the_model_does(random_predictor, fmu_run, lags):
    names = ('<valve> & "Δp"', "feed (l/s)")[: len(lags.u)]
    model, rng = random_predictor(lags, input_names=names, sample_time=0.1), np.random.default_rng(0)
    u, y = rng.normal(0, 0.8, (60, len(names))), rng.normal(0, 0.3, (3, len(lags.y)))
    unit = control.to_fmu(model, "my plant", start=model.state_after(u[:3], y))
    assert_allclose(fmu_run(unit, model, u[3:]), model.simulate(u, y)[3:], atol=1e-9, rtol=0)


@pytest.fixture
def instance(valve, tmp_path):
    unit = control.to_fmu(valve, start=control.equilibrium(valve, u=0.5))
    if not unit.has_binary:
        pytest.skip("there is no C compiler")
    folder = fmpy.extract(unit.save(tmp_path), tmp_path / "unit")
    running = fmpy.instantiate_fmu(folder, fmpy.read_model_description(folder))
    running.setupExperiment(startTime=10.0)
    running.enterInitializationMode()
    running.exitInitializationMode()
    yield running
    running.freeInstance()


def test_any_communication_step_samples_at_the_models_own_times(instance, valve_plant):
    rest = 2 * np.tanh(0.5)
    first, saved = valve_plant(rest, 1), instance.getFMUstate()
    instance.setReal([0], [1.0])
    instance.doStep(10.0, 0.2)
    instance.setReal([0], [-1.0])
    assert instance.getReal([1]) == pytest.approx([rest])
    instance.doStep(10.2, 1.3)
    assert instance.getReal([1]) == pytest.approx([valve_plant(valve_plant(first, -1), -1)])
    instance.setFMUstate(saved)
    instance.freeFMUstate(saved)
    assert instance.getReal([0, 1]) == pytest.approx([0.5, rest])
    with pytest.raises(fmpy.fmi1.FMICallException):
        instance.setReal([0], [np.nan])


def test_without_a_compiler_the_fmu_holds_a_source_that_builds_cleanly(valve, tmp_path, monkeypatch, caplog):
    with monkeypatch.context() as patch:
        patch.setenv("PATH", str(tmp_path))
        path = control.to_fmu(valve, "valve").save(tmp_path)
    assert "only its source" in caplog.text
    with zipfile.ZipFile(path) as archive:
        assert archive.namelist() == ["modelDescription.xml", "sources/valve.c"]
        source = archive.extract("sources/valve.c", tmp_path)
    for compiler in filter(None, map(shutil.which, ("gcc", "clang"))):
        flags = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror", "-DFMI2_FUNCTION_PREFIX=valve_"]
        subprocess.run([compiler, *flags, "-fsyntax-only", source], check=True)


def test_another_sample_time_is_refused(valve):
    with pytest.raises(InputError, match=r"fitted at the sample time 0\.5"):
        control.to_fmu(valve, sample_time=1)
