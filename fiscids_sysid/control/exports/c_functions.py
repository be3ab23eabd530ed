"""A CasADi function as static C functions on arrays.

CasADi's own generator writes one function of any length, which takes a compiler minutes and draws its warnings. Here a
long function is cut into pieces, and only what a later piece reads goes through memory.
"""

import casadi as ca

from fiscids_sysid.control.exports.c_text import FORMS, literal
from fiscids_sysid.errors import InputError

_PIECE = 400
_PARAMETERS = "const double *const *in, double *const *out, double *w"


def defined(function: ca.Function, name: str) -> str:
    """Return `static void name(arguments…, results…)`. Each is an array of nonzeros, and none may overlap another."""
    try:
        function = function if function.is_a("SXFunction") else function.expand()
    except RuntimeError:
        raise InputError(
            "this model calls a solver or a callback, which has no C. Write its step as formulas."
        ) from None
    count = function.n_instructions()
    pieces: list[list[str]] = [[] for _ in range(count // _PIECE + 1)]
    # Each slot's text, and the piece that made it; None for a constant or an argument.
    slots: dict[int, tuple[str, int | None]] = {}
    carried: dict[str, str] = {}
    for k in range(count):
        kind, given, made = function.instruction_id(k), function.instruction_input(k), function.instruction_output(k)
        if kind in (ca.OP_CONST, ca.OP_INPUT):
            text = f"in[{given[0]}][{given[1]}]" if given else f"({literal(function.instruction_constant(k))})"
            slots[made[0]] = text, None
            continue
        operands = []
        for text, piece in map(slots.__getitem__, given):
            if piece not in (None, k // _PIECE):
                if text not in carried:
                    carried[text] = f"w[{len(carried)}]"
                    pieces[piece or 0].append(f"{carried[text]} = {text};")
                text = carried[text]
            operands.append(text)
        if kind == ca.OP_OUTPUT:
            pieces[k // _PIECE].append(f"out[{made[0]}][{made[1]}] = {operands[0]};")
        elif kind in FORMS:
            pieces[k // _PIECE].append(f"const double v{k} = {FORMS[kind].format(*operands)};")
            slots[made[0]] = f"v{k}", k // _PIECE
        else:
            label = next(key[3:].lower() for key in dir(ca) if key.startswith("OP_") and getattr(ca, key) == kind)
            raise InputError(f"this model uses the operation {label!r}, which has no C here. Write it another way.")

    arguments, results = [f"a{k}" for k in range(function.n_in())], [f"r{k}" for k in range(function.n_out())]
    parameters = ", ".join([*(f"const double *{a}" for a in arguments), *(f"double *{r}" for r in results)])
    blocks = [
        _block(f"{name}_{k}({_PARAMETERS})", ["(void)in, (void)out, (void)w;", *lines])
        for k, lines in enumerate(pieces)
    ]
    whole = [
        f"const double *const in[] = {{{', '.join(arguments)}}};",
        f"double *const out[] = {{{', '.join(results)}}}, w[{len(carried) + 1}];",
        *(f"{name}_{k}(in, out, w);" for k in range(len(pieces))),
    ]
    return "\n\n".join([*blocks, _block(f"{name}({parameters})", whole)])


def _block(head: str, lines: list[str]) -> str:
    return "\n    ".join([f"static void {head} {{", *lines]) + "\n}"
