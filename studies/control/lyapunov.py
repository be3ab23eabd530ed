"""How much of the reversed Van der Pol oscillator's basin does a Lyapunov function in Q_N cover?"""

import numpy as np
from scipy.integrate import solve_ivp

from fiscids_sysid import control
from studies.control.tasks import arguments, write_table

BOX = np.array([[-2.5, -3.2], [2.5, 3.2]])


def f(x):
    return np.array([-x[1], x[0] + (x[0] ** 2 - 1) * x[1]])


def limit_cycle():
    """Return one turn of the basin's edge, which attracts in reversed time."""
    path = solve_ivp(
        lambda _, x: -f(x), (0, 60), [2, 0], "DOP853", dense_output=True, events=lambda _, x: x[1], rtol=1e-11
    )
    return path.sol(np.linspace(*path.t_events[0][[-3, -1]], 5000))


def false_points(region, count, rng):
    """Simulate `count` fresh points of the region. Return how many do not converge, and the region's area."""
    points, tried = np.empty((0, 2)), 0
    while len(points) < count:
        drawn, tried = rng.uniform(*BOX, (count // 4, 2)), tried + count // 4
        points = np.vstack([points, drawn[region.contains(drawn)]])
    x, h = points[:count].T, 0.05
    with np.errstate(all="ignore"):
        for _ in range(1000):
            a = f(x)
            b = f(x + h / 2 * a)
            c = f(x + h / 2 * b)
            x = x + h / 6 * (a + 2 * b + 2 * c + f(x + h * c))
            x = x[:, ~(np.square(x).sum(axis=0) < 1e-4)]
    return x.shape[1], len(points) / tried * np.prod(BOX[1] - BOX[0])


def main():
    options = arguments(__doc__)
    count, effort = (2000, {"samples": 1000, "rounds": 4}) if options.quick else (100_000, {})
    cases = [(5, 0)] if options.quick else [(3, 0), (4, 0), (5, 0), (5, 1), (5, 2)]
    regions = {case: control.lyapunov(f, BOX, n_states=case[0], random_state=case[1], **effort) for case in cases}
    shown, cycle = regions[5, 0], limit_cycle()
    basin = abs(np.trapezoid(cycle[1], cycle[0]))
    rows, rng = [], np.random.default_rng(100)
    for label, seed, region in [
        ("best quadratic", 0, shown.quadratic),
        *((f"Q_{N}", seed, r) for (N, seed), r in regions.items()),
    ]:
        false, area = false_points(region, count, rng)
        rows.append([label, seed, f"{area:.2f}", f"{area / basin:.1%}", false])
    axis = shown.plot()
    axis.plot(*cycle, "k--", linewidth=1, label="edge of the basin")
    axis.legend(loc="upper left")
    axis.figure.set_size_inches(5.5, 5)
    axis.figure.savefig(options.out / "lyapunov.png", dpi=80)
    write_table(
        options.out / "lyapunov.md",
        ["V", "Seed", "Area", "Share of the basin", f"False points among {count:,}"],
        rows,
        f"The basin is the inside of the limit cycle, of area {basin:.3f}. Areas are estimated from the fresh points. "
        "The regions are checked on samples, not proved.",
    )


if __name__ == "__main__":
    main()
