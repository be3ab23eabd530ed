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
