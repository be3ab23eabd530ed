"""How fast is a step of MPC, in Python and in C, beside do-mpc on the same model, cost and horizon?"""

import time
import warnings
from pathlib import Path

import numpy as np

from fiscids_sysid import control, load
from studies.control.in_c import replayed
from studies.control.tasks import HORIZON, SET_POINTS, Task, arguments, write_table

with warnings.catch_warnings():
    warnings.simplefilter("ignore")
    import do_mpc


def with_do_mpc(task, system, references):
    """Return the cost of do-mpc's run on the true plant, and the time of each step. Its settings are its defaults."""
    plant, m = task.plant, references.shape[1]
    newest = [system.state_names.index(f"{name}[t]") for name in system.output_names]
    model = do_mpc.model.Model("discrete")
    x, u = model.set_variable("_x", "x", len(system.x_nominal)), model.set_variable("_u", "u", len(plant.u_rest))
    wanted = model.set_variable("_p", "wanted", m)
    model.set_rhs("x", system.step(x, u)[0])
    model.setup()
    mpc = do_mpc.controller.MPC(model)
    mpc.settings.n_horizon, mpc.settings.t_step = HORIZON, plant.sample_time
    mpc.settings.supress_ipopt_output()
    tracking = task.cost.output[None] @ (x[newest] - wanted) ** 2
    mpc.set_objective(lterm=tracking, mterm=tracking)
    mpc.set_rterm(u=task.cost.rate)
    mpc.bounds["lower", "_u", "u"], mpc.bounds["upper", "_u", "u"] = task.u_range
    parameters = mpc.get_p_template(1)
    mpc.set_p_fun(lambda _: parameters)
    mpc.setup()

    state, U, Y, seconds = np.array(plant.x_rest), [plant.u_rest], [plant.y_rest], []
    mpc.x0, mpc.u0 = system.initial_state(U, Y), np.array(plant.u_rest)
    mpc.set_initial_guess()
    for reference in references:
        Y.append(plant.output(state, np))
        # The last row's input is not part of the state.
        measured = system.state_at_last_row([*U, U[-1]], Y)[:, None]
        parameters["_p", 0, "wanted"] = reference
        started = time.process_time()
        U.append(mpc.make_step(measured)[:, 0])
        seconds.append(time.process_time() - started)
        state = np.array(plant.step(state, U[-1]))
    cost = np.sum((Y[1:] - references) ** 2 @ task.cost.output) + np.sum(np.diff(U, axis=0) ** 2 @ task.cost.rate)
    return cost, np.array(seconds)


def cpu_seconds(mpc, u0, run):
    """Return the CPU time of each step, as the run is replayed."""
    mpc.reset(u0)
    stamps = [time.process_time()]
    for y, reference in zip(run.measured, run.reference, strict=True):
        mpc.step(y, reference)
        stamps.append(time.process_time())
    return np.diff(stamps)


def on_ph_model(steps):
    """Return a sentence on the default beside IPOPT, which was the default of release 0.1.0."""
    model, found = load(Path(__file__).parents[2] / "tests" / "cases" / "ph_model.json"), []
    x, references = control.equilibrium(model, u=15.6).x, np.repeat([7.2, 8.5, 6.5], steps)
    for solver in ("auto", "ipopt"):
        mpc = control.MPC(model, 15, limits=control.Limits(12.5, 18.5, rate_max=1), solver=solver)
        run = control.closed_loop(mpc, model, x, references, u0=15.6, noise=0.01)
        found.append((cpu_seconds(mpc, 15.6, run).mean(), run.u))
    (quick, ours), (slow, theirs) = found
    return (
        f"On a saved model of a pH process, over {len(references)} samples at horizon 15, the default takes "
        f"{1e3 * quick:.1f} ms a step and IPOPT {1e3 * slow:.0f} ms: {slow / quick:.0f} times as long. Their moves "
        f"differ by at most {np.abs(ours - theirs).max():.0e}."
    )


def main():
    options = arguments(__doc__)
    rows = []
    for name in ["pendulum"] if options.quick else SET_POINTS:
        task = Task(name)
        system = control.state_space(task.fit(2) if options.quick else task.fit())
        references = np.repeat(task.set_points(1 if options.quick else 4, seed=1), 20, axis=0)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FutureWarning)
            results = {"do-mpc": with_do_mpc(task, system, references)}
        in_c = {}
        for label, solver in [("IPOPT", "ipopt"), ("default", "auto"), ("real-time iteration", "rti")]:
            # do-mpc is given the measurements as they are, with no disturbance estimate. So are these.
            mpc = task.mpc(system, solver, observer=control.Observer(1, 0))
            run = control.closed_loop(mpc, task.truth, task.plant.x_rest, references, u0=task.plant.u_rest)
            results[label] = run.cost, cpu_seconds(mpc, task.plant.u_rest, run)
            if solver != "ipopt":
                in_c[f"{label}, in C"] = run.cost, *replayed(mpc, task.plant.u_rest, run)
        their_cost, theirs = results["do-mpc"]
        for label, (cost, seconds) in results.items():
            times = (f"{1e3 * value:.2f}" for value in (seconds.mean(), seconds[1:].max(), seconds[0]))
            rows.append(
                [name, label, *times, f"{theirs.mean() / seconds.mean():.1f}", "", f"{cost / their_cost - 1:+.3%}"]
            )
        for label, (cost, mean, difference) in in_c.items():
            cells = f"{theirs.mean() / mean:.0f}", f"{difference:.0e}", f"{cost / their_cost - 1:+.3%}"
            rows.append([name, label, f"{1e3 * mean:.3f}", "", "", *cells])
    write_table(
        options.out / "speed.md",
        ["Plant", "Solver", "Mean step (ms)", "Longest later step", "First step", "Speed-up", "From Python's", "Cost"],
        rows,
        f"Speed-up and cost are beside do-mpc {do_mpc.__version__}, over {len(references)} samples on the true "
        f"plant, at horizon {HORIZON}. A step is the CPU time from measurement to move. The C is compiled with "
        "-O2, and replays the measurements of Python's run, whose cost it is given. \"From Python's\" is the largest "
        "difference of a move." + ("" if options.quick else f"\n\n{on_ph_model(10)}"),
    )


if __name__ == "__main__":
    main()
