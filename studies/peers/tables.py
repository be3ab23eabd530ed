"""How the benchmarks write their tables."""

import math


def figure(value: float | None) -> str:
    """Return three significant digits. A missing or infinite score is a runaway."""
    if value is None or not math.isfinite(value):
        return "ran away"
    return f"{float(f'{value:.3g}'):,.0f}" if 99.95 <= value < 1e7 else f"{value:#.3g}"


def markdown(header: list[str], rows: list[list]) -> str:
    if not rows:
        return "Not run."
    return "\n".join("| " + " | ".join(map(str, row)) + " |" for row in [header, ["---"] * len(header), *rows])


def ratio(what: str, first: float, second: float) -> dict:
    """Return a row that compares two times in seconds."""
    return _row(what, f"{duration(first)} ÷ {duration(second)}", f"{figure(first / second)}×")


def footprint(what: str, run: dict) -> dict:
    """Return a row with a fit's time and peak memory."""
    return _row(what, duration(run["seconds"]), f"{run['megabytes']:,.0f} MB")


def note(what: str, seconds: float) -> dict:
    return _row(what, f"{seconds:.1f} s")


def missed(what: str, why: str) -> dict:
    return _row(what, why)


def _row(what: str, times: str, result: str = "") -> dict:
    return {"Measure": what, "Time": times, "Result": result}


def duration(seconds: float) -> str:
    factor, unit = next((pair for pair in [(1, "s"), (1e3, "ms"), (1e6, "µs")] if seconds * pair[0] >= 1), (1e9, "ns"))
    return f"{figure(seconds * factor)} {unit}"
