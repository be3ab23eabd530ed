"""Which bounds on the least N are proved, and how long does that take?"""

import time

from fiscids_sysid import containment, exact
from studies.containment.cases import options, write

FORMULAS = [
    *("exp(x)", "sin(x)", "log(1 + x)", "atan(x)", "erf(x)", "log(2 + x + x^2)", "sin(x) + log(2 + x + x^2)"),
    *("tanh(x)", "x^3", "sqrt(1 + x)", "exp(-x^2)", "1/(1 + x^2)", "x*exp(x)", "exp(exp(x))", "log(1 + exp(x))"),
    *("exp(sin(x))", "x*sin(x)", "airyai(x)", "pi*sin(x) + E*log(2 + x + x^2)"),
    *("x*y", "exp(-x^2 - y^2 - w^2)", "sin(x), log(2 + x + x^2)"),
]
# A name, the formula, and the variables whose centre is not 0.
ENGINEERING = [
    ("Pendulum's rate", "v, f - 0.4*v - sin(p)", {}),
    ("Cart-pole, the pole's step", "w + (9.81*sin(a) - cos(a)*(f + w^2*sin(a)/20))/(2/3 - cos(a)^2/20)/50", {}),
    ("Bicycle's step", "x + v*cos(a)/10, y + v*sin(a)/10, a + v*tan(d)/25", {"v": 5}),
    ("Unicycle's rate", "v*cos(a), v*sin(a), w", {"v": 1}),
    ("Two-link arm's tip", "cos(a) + cos(a + b)/2, sin(a) + sin(a + b)/2", {"b": 1}),
    ("Quadratic drag", "x*sqrt(x^2 + y^2), y*sqrt(x^2 + y^2)", {"x": 3, "y": 4}),
    ("Magnetic levitation's rate", "v, 9.81 - (i/x)^2", {"i": 1, "x": 1}),
    ("Synchronous motor's rate", "u - d + w*q, v - q - w*d - w, q - w/10", {}),
    ("Power over a line", "a*b*sin(d)", {"a": 1, "b": 1}),
    ("Diode's current", "exp(v/T) - 1", {"T": 1}),
    ("Arrhenius rate", "c*exp(-5000/T)", {"c": 1, "T": 300}),
    ("Haldane growth", "X*S/(1 + S + S^2/4)", {"X": 1, "S": 1}),
    ("Monod chemostat's rate", "X*(S/(4 + 2*S) - D), D*(10 - S) - X*S/(2 + S)", {"X": 4, "S": 2, "D": 0.25}),
    ("Van de Vusse reactor's rate", "q*(10 - a) - 5*a/6 - a^2/6, 5*a/6 - 5*b/3 - q*b", {"a": 4, "b": 1, "q": 1}),
    ("Flow through a valve", "a*sqrt(p - q)", {"a": 1, "p": 2, "q": 1}),
    ("Van der Waals pressure", "8*T/(3*v - 1) - 3/v^2", {"T": 1, "v": 2}),
    ("Log-mean temperature", "(a - b)/log(a/b)", {"a": 2, "b": 1}),
    ("Colebrook's friction", "f: 1/sqrt(f) = -2*log10(r/3.7 + 2.51/(Re*sqrt(f)))", {"r": 0.001, "Re": 100_000}),
]
METHOD = (
    "Each row is one call of `containment.bounds`, at the centre 0 but for the values given. With values, an "
    "explicit formula has a domain: those ± 20%, and ± 1 for the rest. Seconds are CPU time, after the imports."
)


def domain_about(formula, centre):
    if not centre or "=" in formula:
        return None
    return {
        x.name: (0.8 * centre[x.name], 1.2 * centre[x.name]) if x.name in centre else (-1, 1)
        for x in exact.trivial(formula, centre=centre).variables
    }


def main(arguments=None):
    chosen = options(__doc__, arguments)
    cases = [("", formula, {}) for formula in FORMULAS] + ENGINEERING
    rows = []
    for name, formula, centre in cases[:6] + ENGINEERING[:1] if chosen.quick else cases:
        start = time.process_time()
        found = containment.bounds(formula, centre=centre, domain=domain_about(formula, centre))
        seconds = time.process_time() - start
        reason = found.reason(found.lower - 1) if found.lower > 1 else ""
        where = ", ".join(f"{variable} = {value:g}" for variable, value in centre.items())
        label = f"{name}: " * bool(name) + f"`{formula}`" + f" at {where}" * bool(where)
        rows.append([label, found.lower, found.upper, "yes" * found.minimal, f"{seconds:.2f}", reason])
    write(chosen.out, "bounds", METHOD, ["Function", "Lower", "Upper", "Minimal", "Seconds", "Proof"], rows)


if __name__ == "__main__":
    main()
