"""Which bounds on the least N are proved, and how long does that take?"""

import time

from fiscids_sysid import containment
from studies.containment.cases import options, write

FORMULAS = [
    *("exp(x)", "sin(x)", "log(1 + x)", "atan(x)", "erf(x)", "log(2 + x + x^2)", "sin(x) + log(2 + x + x^2)"),
    *("tanh(x)", "x^3", "sqrt(1 + x)", "exp(-x^2)", "1/(1 + x^2)", "x*exp(x)", "exp(exp(x))", "log(1 + exp(x))"),
    *("exp(sin(x))", "x*sin(x)", "airyai(x)", "pi*sin(x) + E*log(2 + x + x^2)"),
    *("x*y", "exp(-x^2 - y^2 - w^2)", "sin(x), log(2 + x + x^2)"),
]
METHOD = "Each row is one call of `containment.bounds` at the centre 0. Seconds are wall time, after the imports."


def main(arguments=None):
    chosen = options(__doc__, arguments)
    rows = []
    for formula in FORMULAS[:6] if chosen.quick else FORMULAS:
        start = time.perf_counter()
        found = containment.bounds(formula)
        seconds = time.perf_counter() - start
        reason = found.reason(found.lower - 1) if found.lower > 1 else ""
        rows.append([f"`{formula}`", found.lower, found.upper, "yes" * found.minimal, f"{seconds:.2f}", reason])
    write(chosen.out, "bounds", METHOD, ["Function", "Lower", "Upper", "Minimal", "Seconds", "Proof"], rows)


if __name__ == "__main__":
    main()
