"""`fiscids contains`: whether Q_N holds a formula, for each N."""

import io
import json
import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from fiscids_sysid.cli.exact import Centre, Domain, Expression, Parameter, Variables, read_options
from fiscids_sysid.cli.terminal import printable, progress_bar, say
from fiscids_sysid.errors import InputError
from fiscids_sysid.files import write_atomically

if TYPE_CHECKING:
    from fiscids_sysid.containment import Assessment, Bounds

_PICTURES = (".png", ".svg", ".pdf")


def command(
    expression: Expression,
    variables: Variables = None,
    centre: Centre = None,
    domain: Domain = None,
    parameter: Parameter = None,
    states: Annotated[
        str | None, typer.Option(metavar="N,...", help="The N to fit. Default: 1 to the upper bound, at most 4.")
    ] = None,
    bounds_only: Annotated[bool, typer.Option("--bounds-only", help="Prove the bounds, and fit nothing.")] = False,
    time_budget: Annotated[float, typer.Option(metavar="SECONDS", help="Time for the proofs and the fits.")] = 40,
    seed: Annotated[int, typer.Option(min=0, max=2**32 - 1, help="Seeds the starts of the fits.")] = 0,
    plot: Annotated[Path | None, typer.Option(metavar="PICTURE", help="Draw the error against N.")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
) -> None:
    """Prove bounds on the fewest states that hold a formula exactly, and show how near each N comes."""
    from fiscids_sysid import containment
    from fiscids_sysid.exact.expressions import symbols_in

    if bounds_only and (states is not None or plot is not None):
        raise InputError("--states and --plot need fits, and --bounds-only runs none. Leave one of them out.")
    if plot is not None and plot.suffix.lower() not in _PICTURES:
        raise InputError(f"cannot draw to {plot}. End its name with one of {', '.join(_PICTURES)}.")
    sizes = None if states is None else _read_sizes(states)
    formula = read_options(expression, variables, centre, domain, parameter)
    subject = formula.outputs, formula.variables, formula.centre, formula.domain
    unknown = symbols_in([*formula.outputs, *formula.centre]) - set(formula.variables)
    if unknown and not (bounds_only or sizes or plot):
        say(f"nothing is fitted while {min(map(str, unknown))} is a symbol. Give it a number with --parameter.")
        bounds_only = True

    if bounds_only:
        found = containment.bounds(*subject, time_budget=time_budget)
        typer.echo(json.dumps(_proved(found), indent=2) if as_json else printable(str(found)))
        return
    with progress_bar() as progress:
        assessment = containment.assess(
            *subject, n_states=sizes, time_budget=time_budget, random_state=seed, progress=progress
        )
    summary = _proved(assessment.bounds) | _fitted(assessment)
    typer.echo(json.dumps(summary, indent=2) if as_json else printable(str(assessment)))
    if plot is not None:
        _draw(assessment, plot)


def _read_sizes(text: str) -> list[int]:
    try:
        return [int(piece) for piece in text.split(",")]
    except ValueError:
        raise InputError(f"cannot read --states {text!r}. Write whole numbers, as in 2 or 1,2,3.") from None


def _proved(found: "Bounds") -> dict[str, Any]:
    return {
        "lower": found.lower,
        "upper": found.upper,
        "minimal": found.minimal,
        "variables": list(map(str, found.variables)),
        "centre": list(map(str, found.centre)),
        "finished": found.finished,
        "exclusions": [{"n_states": each.n_states, "reason": each.reason} for each in found.exclusions],
        "notes": list(found.notes),
    }


def _fitted(assessment: "Assessment") -> dict[str, Any]:
    rows = assessment.table.reset_index().to_dict("records")
    # JSON has no infinity or NaN.
    verdicts = [{k: None if isinstance(v, float) and not math.isfinite(v) else v for k, v in r.items()} for r in rows]
    return {"domain": assessment.domain, "verdicts": verdicts}


def _draw(assessment: "Assessment", path: Path) -> None:
    from matplotlib.figure import Figure

    figure, picture = Figure(figsize=(6, 4), layout="constrained"), io.BytesIO()
    assessment.plot(figure.subplots())
    figure.savefig(picture, format=path.suffix[1:].lower())
    write_atomically(path, picture.getvalue())
    say(f"saved {path}")
