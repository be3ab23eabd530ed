import subprocess
import sys


def table(root, name, out):
    subprocess.run([sys.executable, "-m", f"studies.exact.{name}", "--quick", "--out", out], cwd=root, check=True)
    lines = (out / f"{name}.md").read_text(encoding="utf-8").splitlines()
    return [[cell.strip() for cell in line.split("|")[1:-1]] for line in lines[2:] if line.startswith("|")]


def test_our_count_is_proved_and_never_above_algorithm_1(root, tmp_path):
    rows = table(root, "states", tmp_path)
    assert len(rows) == 4
    for _, literal, ours, _, proved, *_ in rows:
        assert int(ours.rstrip("+")) <= int(literal.split(",")[-1])
        assert proved == "yes"
    assert (tmp_path / "gaussian.png").stat().st_size > 0


def test_random_nested_formulas_match_mpmath(root, tmp_path):
    figures = dict(table(root, "random_formulas", tmp_path))
    assert float(figures["Largest error"]) < 1e-9
    assert figures["Proved symbolically"] == figures["Formulas"] == "15"
