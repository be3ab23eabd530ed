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


def ratio(what: str, first: float, second: float, least: float | None = None, most: float | None = None) -> dict:
    """Return a row that compares two times in seconds, with the goal for first ÷ second if there is one."""
    value = first / second
    goal = f"≥ {least:g}" if least else f"≤ {most:g}" if most else ""
    met = (least or 0) <= value <= (most or math.inf)
    return _row(what, f"{duration(first)} ÷ {duration(second)}", f"{figure(value)}×", goal, met)


def footprint(what: str, run: dict, most: float | None = None) -> dict:
    """Return a row with a fit's time and peak memory, and the goal for the memory if there is one."""
    megabytes = run["megabytes"]
    goal = f"≤ {most:,} MB" if most else ""
    return _row(what, duration(run["seconds"]), f"{megabytes:,.0f} MB", goal, megabytes <= (most or math.inf))


def note(what: str, seconds: float) -> dict:
    return _row(what, f"{seconds:.1f} s", "", "", True)


def missed(what: str, why: str, least: float) -> dict:
    return _row(what, why, "", f"≥ {least:g}", False)


def _row(what: str, times: str, result: str, goal: str, met: bool) -> dict:
    return {
        "Measure": what,
        "Time": times,
        "Result": result,
        "Goal": goal,
        "Met": goal and ("yes" if met else "**no**"),
    }


def duration(seconds: float) -> str:
    factor, unit = next((pair for pair in [(1, "s"), (1e3, "ms"), (1e6, "µs")] if seconds * pair[0] >= 1), (1e9, "ns"))
    return f"{figure(seconds * factor)} {unit}"
