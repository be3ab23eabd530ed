"""What every `.plot()` shares. Matplotlib is imported only when something is drawn."""

from typing import Any

import numpy as np

from fiscids_sysid.errors import InputError


def panels(ax: Any, count: int = 1, *, sharex: bool = True) -> list[Any]:
    """Return `count` axes: the caller's, or a new column of them where `ax` is None."""
    if ax is None:
        import matplotlib.pyplot as plt

        _, ax = plt.subplots(count, 1, sharex=sharex, figsize=(8, 1.4 + 2.2 * count), layout="constrained")
    axes = list(np.ravel(ax))
    if len(axes) != count:
        raise InputError(f"this plot needs {count} axes and got {len(axes)}. Pass {count}, or leave `ax` out.")
    return axes


def literal(text: object) -> str:
    """Return a label that matplotlib draws as written: no mathtext, and not hidden from a legend."""
    label = str(text).replace("$", r"\$")
    return f" {label}" if label.startswith("_") else label
