import runpy
import sys

import matplotlib.pyplot as plt


def test_the_picture_shows_a_model_ten_times_closer_than_linear_arx(root, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["first_fit.py", "--quick", "--out", str(tmp_path)])
    runpy.run_path(str(root / "studies" / "accuracy" / "first_fit.py"), run_name="__main__")
    measured, linear, ours = (line.get_ydata() for line in plt.gca().lines)
    plt.close()
    assert (ours - measured).std() < 0.1 * (linear - measured).std()
    assert (tmp_path / "first_fit.png").stat().st_size > 0
