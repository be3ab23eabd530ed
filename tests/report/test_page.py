import re
from dataclasses import replace
from html.parser import HTMLParser
from types import SimpleNamespace

import numpy as np
import pytest
import sympy as sp
from numpy.testing import assert_allclose

from fiscids_sysid import QNARX, InputError, load
from fiscids_sysid.assess.evaluation import Evaluation
from fiscids_sysid.assess.scores import correlation_tests, score
from fiscids_sysid.assess.scoring import evaluate, evaluate_static
from fiscids_sysid.data.plants import PLANTS
from fiscids_sysid.model import Integrator, Lags, Predictor, QModel
from fiscids_sysid.report import Background, write_report
from fiscids_sysid.report.equations import groups

INPUT, OUTPUT = '<img src=x onerror="a()">', r"</svg><i>$\x{$ 温度"


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.ids, self.text = set(), set(), ""
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.ids.add(dict(attributes).get("id"))

    def handle_data(self, data):
        self.text += data


@pytest.fixture(scope="module")
def fitted():
    frame = PLANTS["duffing"].record(600, seed=1).to_frame().rename(columns={"u": INPUT, "y": OUTPUT})
    narx = QNARX(n_states=2, y_lags=2, u_lags=2, objective="one-step", n_starts=1, random_state=0, n_jobs=1)
    narx.fit(frame[[INPUT]][:400], frame[OUTPUT][:400])
    return narx, evaluate(narx, frame[[INPUT]][400:], frame[OUTPUT][400:])


@pytest.fixture(scope="module")
def report(fitted, tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "fit.html"
    remarks, command = ["warning: <script>b()</script>"], f"fiscids fit '{'long' * 40}.csv' --input '{INPUT}'"
    write_report(path, *fitted, Background(remarks=remarks, command=command, units={OUTPUT: "<u>"}))
    return path


@pytest.mark.parametrize("width", [1280, 360])
def test_the_report_opens_with_no_error_and_no_request_and_fits_the_screen(browser, report, width):
    visit = browser.visit(report, width)
    assert visit.errors == visit.requests == []
    assert browser.evaluate("document.documentElement.scrollWidth") <= width
    shown = "[...document.querySelectorAll('figure')].map(f => [...f.children].filter(s => s.checkVisibility()).length)"
    assert browser.evaluate(shown) == [1] * 5
    heights = "[...document.querySelectorAll('svg text')].map(t => t.getBoundingClientRect()).filter(r => r.width)"
    assert browser.evaluate(f"Math.min(...{heights}.map(r => r.height))") >= 9
    assert browser.evaluate("document.querySelector('h1').textContent") == f"{INPUT} → {OUTPUT}"


def test_the_browser_check_sees_an_error_and_a_request(browser, tmp_path):
    page = tmp_path / "bad.html"
    page.write_text('<img src="absent.png"><script>console.error("bad")</script>')
    visit = browser.visit(page, 400)
    assert visit.requests == [(tmp_path / "absent.png").as_uri()]
    assert any(error.get("type") == "error" for error in visit.errors)


def test_the_report_has_every_part_and_the_scores(fitted, report):
    page = Page(report)
    assert {"scores-1", "plant", "residuals", "candidates", "flow", "equations", "command"} <= page.ids
    for rmse in (fitted[1].free_run.rmse[0], fitted[1].free_run.baseline.rmse[0]):
        assert f"{rmse:#.4g}" in page.text


def test_names_warnings_and_units_stay_text(report):
    page = Page(report)
    assert not page.tags & {"img", "i", "u", "script"}
    assert "warning: <script>b()</script>" in page.text
    assert page.text.count(OUTPUT) >= 8
    assert "://" not in report.read_text("utf-8")


def test_a_loaded_model_has_a_report_without_candidates(fitted, tmp_path):
    narx, evaluation = fitted
    narx.save(tmp_path / "m.json")
    write_report(tmp_path / "r.html", load(tmp_path / "m.json"), evaluation)
    ids = Page(tmp_path / "r.html").ids
    assert "equations" in ids
    assert not ids & {"candidates", "command"}


def test_a_report_without_an_evaluation_is_refused(fitted, tmp_path):
    with pytest.raises(InputError, match="needs an evaluation"):
        write_report(tmp_path / "r.html", fitted[0], {})


def random_model(n, N, m, seed=0):
    rng = np.random.default_rng(seed)
    shapes = [(n, N, (N + 1) * (N + 2) // 2), N, (m, N), m, n, (n, n)]
    return QModel(*(rng.standard_normal(shape) / (n * N) for shape in shapes))


def test_the_page_stays_under_three_megabytes_for_a_long_wide_noisy_record_and_a_large_model(tmp_path):
    rng, rows, m = np.random.default_rng(0), 20_000, 8
    inputs, outputs = tuple(f"u{k}" * 500 for k in range(4)), tuple(f"y{k}" * 500 for k in range(m))
    u, (y, guess, linear) = rng.standard_normal((rows, 4)), rng.standard_normal((3, rows, m))
    scored, tasks = np.ones(rows, bool), ("one-step", "free-run")
    scores = score(y, guess, scored, baseline=score(y, linear, scored))
    signals = dict(zip(outputs, y.T, strict=True)), dict(zip(inputs, u.T, strict=True))
    tests = [test for task in tasks for test in correlation_tests(task, *signals, [slice(0, 9000)], 2000, 0.95)]
    evaluation = Evaluation(u, y, scored, dict.fromkeys(tasks, scores), inputs, outputs, tuple(tests))
    lags = Lags(((1, 2, 3, 4),) * m, ((1, 2, 3, 4),) * 4)
    quick = replace(random_model(48, 1, m), integrator=Integrator(1, 1))
    background = Background(remarks=["x" * 10_000] * 1000, final_model=random_model(48, 12, m))
    write_report(tmp_path / "r.html", QNARX.holding(Predictor(quick, lags, inputs, outputs)), evaluation, background)
    assert (tmp_path / "r.html").stat().st_size < 3_000_000
    assert "They are in the model file" in (text := Page(tmp_path / "r.html").text)
    assert "28 weaker pairs are not drawn" in text


def test_a_static_model_has_a_report_without_residual_tests(tmp_path):
    model, X = random_model(2, 2, 1), np.random.default_rng(0).standard_normal((50, 2))
    write_report(tmp_path / "r.html", SimpleNamespace(model_=model), evaluate_static(model, X, model(X) + 0.01))
    page = Page(tmp_path / "r.html")
    assert "residuals" not in page.ids
    assert "0.01000" in page.text


def parsed(equation):
    text = re.sub(r"</?b>", "", " ".join(equation.lines)).translate(
        str.maketrans("₀₁₂₃₄₅₆₇₈₉−\u202f\u00a0", "0123456789-* ")
    )
    return sp.sympify(re.sub(r"(\d)z", r"\1*z", text).replace("²", "**2"))


def test_the_printed_equations_are_the_models():
    model = random_model(2, 3, 1)
    scaled, flow, outputs = groups(model)
    truth, rng = model.to_sympy(), np.random.default_rng(1)
    z, xi = rng.standard_normal(3), rng.standard_normal(2)
    at = dict(zip(sp.symbols("z1 z2 z3 ξ1 ξ2 δ1 δ2"), [*z, *xi, *xi], strict=True))

    def values(expressions):
        return np.array([expression.subs(at) for expression in expressions], float)

    assert_allclose(values(map(parsed, scaled.equations)), model.scaling @ xi, atol=1e-4)
    assert_allclose(values(map(parsed, flow.equations[:-1])), values(truth.F * sp.Matrix(xi)), atol=1e-4)
    assert_allclose(np.array(parsed(flow.equations[-1]), float), model.z0, atol=1e-4)
    assert_allclose(values(map(parsed, outputs.equations)), values(truth.h), atol=1e-4)


def test_an_average_of_ten_models_is_shown_as_ten_folded_flows():
    left, right = np.triu_indices(31)
    block = (np.arange(31) - 1) // 3
    own = [np.isin(block[left], [-1, i // 3]) & np.isin(block[right], [-1, i // 3]) for i in range(30)]
    dense = random_model(5, 30, 1)
    flows = groups(QModel(dense.coefficients * own, dense.z0, dense.readout, dense.offset))[1:-1]
    assert [(flow.n_numbers, len(flow.equations), flow.folded) for flow in flows] == [(150, 4, True)] * 10
    assert flows[-1].title.startswith("Flow of z₂₈ to z₃₀")
