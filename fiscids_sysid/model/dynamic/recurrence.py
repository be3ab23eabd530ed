"""The loop that runs a state-space model, as machine code around the one definition of a `QModel`'s step."""

from typing import Any

from fiscids_sysid.machine import Memory, Value
from fiscids_sysid.model.dynamic.integration import STAGES
from fiscids_sysid.model.flow import step

SIGNATURE = "#********"


def run(write: Any, t: Any, sizes: Memory, *arrays: Memory) -> None:
    """Fill in each run's states after its first, its outputs, and the guard's excess on each row.

    Run k reads the signals from row k·shift on. On its first `seen` rows the innovation corrects the state.
    """
    runs, rows, shift, seen, n, n_inputs, m, substeps, measured = (sizes[k] for k in range(9))
    u, y, durations, gain, work, states, outputs, excess = arrays
    code, base, at = write.code, work, work + n

    def evaluate(x: Memory, row: Value, line: Value) -> None:
        for i in code.range(n):
            t.centred[i] = x[i]
        for i in code.range(n_inputs):
            t.centred[n + i] = u[row * n_inputs + i]
        excess.add(line, step.point(write, t, t.centred))

    for k in code.range(runs):
        for r in code.range(rows):
            row, line = k * shift + r, k * rows + r
            x, after, output = states + (line + k) * n, states + (line + k + 1) * n, outputs + line * m
            for i in code.range(n):
                after[i] = at[i] = x[i]
            for stage in code.range(code.select(substeps > 0, len(STAGES) * substeps, 1)):
                evaluate(at, row, line)
                with code.when(stage.equals(0)):
                    for j in code.range(m * measured):
                        output[j] = x[j]
                    for j in code.range(m * (1 - measured)):
                        output[j] = t.y[n + j]
                with code.when(substeps.equals(0)):
                    for i in code.range(n):
                        after[i] = t.y[i]
                with code.when(substeps > 0):
                    which, share, reach = stage % len(STAGES), 0.0, 0.0
                    for j, pair in enumerate(STAGES):
                        share, reach = (
                            code.select(which.equals(j), *both) for both in zip(pair, (share, reach), strict=True)
                        )
                    for i in code.range(n):
                        move = t.y[i] * (durations[row] / substeps)
                        base[i] = code.select(which.equals(0), after[i], base[i])
                        after.add(i, share * move)
                        at[i] = code.select(which.equals(len(STAGES) - 1), after[i], base[i] + reach * move)
            with code.when(r < seen):
                for j in code.range(m):
                    for i in code.range(n):
                        after.add(i, gain[i * m + j] * (y[row * m + j] - output[j]))
