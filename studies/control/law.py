"""What does a feedback law in Q_N cost beside MPC, and how much faster is its C?"""

import numpy as np

from fiscids_sysid import control
from studies.control.in_c import replayed
from studies.control.tasks import SET_POINTS, Task, arguments, write_table

STEPS = 40


def main():
    options = arguments(__doc__)
    effort = {"n_states": 3, "starts": 20, "iterations": 5} if options.quick else {"starts": 60, "iterations": 20}
    rows = []
    for name in ["pendulum"] if options.quick else SET_POINTS:
        task = Task(name)
        mpc = task.mpc(task.fit(2) if options.quick else task.fit())
        starts = [control.equilibrium(task.truth, y=y) for y in task.set_points(3 if options.quick else 20, seed=3)]
        for label, held in [("any", None), ("one", task.set_points(1, seed=2)[0])]:
            law = control.feedback_law(mpc, held, **effort)
            goals = task.set_points(len(starts), seed=4) if held is None else [held] * len(starts)
            runs = [
                [control.closed_loop(each, task.truth, at.x, goal, steps=STEPS, u0=at.u) for each in (law, mpc)]
                for at, goal in zip(starts, goals, strict=True)
            ]
            ours, theirs = np.array([[run.cost for run in pair] for pair in runs]).T
            (fast, difference), (slow, _) = map(replayed, (law, mpc), [starts[0].u] * 2, runs[0])
            assert difference < 1e-7
            ratios = law.cost_ratio, law.worst_ratio, ours.sum() / theirs.sum(), np.max(ours / theirs)
            offset, times = f"{task.offset(law, 200):.0e}", (f"{1e6 * seconds:.1f}" for seconds in (slow, fast))
            rows.append([name, label, law.model.n_states, *(f"{ratio - 1:+.2%}" for ratio in ratios), offset, *times])
    costs = ["Excess cost on the model", "Worst start", "On the true plant", "Worst start"]
    write_table(
        options.out / "law.md",
        ["Plant", "Set points", "N", *costs, "Offset", "MPC in C (µs)", "The law in C (µs)"],
        rows,
        "Excess cost is the law's over MPC's, summed over starts that the fit did not see: the held-out fifth on the "
        f"model, and {len(starts)} other equilibria on the true plant, without noise. Offset is as in mpc.md. Times "
        "are for one step, compiled with -O2; that of a law for any set point includes its observer and its search for "
        f"the state of rest. The laws had {effort['starts']} starts and {effort['iterations']} iterations.",
    )


if __name__ == "__main__":
    main()
