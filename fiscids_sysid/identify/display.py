"""How a fitted estimator shows itself."""

from typing import Any

from sklearn.utils.validation import check_is_fitted

from fiscids_sysid.assess.plots import plot_fit
from fiscids_sysid.errors import InputError
from fiscids_sysid.identify.summary import summary_html, summary_text


class _Text(str):
    """Text that a prompt shows as it is printed."""

    __slots__ = ()

    def __repr__(self) -> str:
        return str(self)


class Displayed:
    def summary(self) -> str:
        """Return a readable account of the model and its fit."""
        check_is_fitted(self)
        return _Text(summary_text(self))

    def plot(self, ax: Any = None) -> Any:
        """Draw the fit's cost against the iteration. `evaluate(...).plot()` draws the model against data."""
        check_is_fitted(self)
        if getattr(self, "result_", None) is None:
            raise InputError(
                "a loaded model has no history of its fit. Draw it against data with evaluate(...).plot()."
            )
        return plot_fit(self.result_, ax)  # type: ignore[attr-defined]

    def _repr_html_(self) -> str | None:
        return summary_html(self) if hasattr(self, "result_") else None

    def _repr_mimebundle_(self, **_: Any) -> dict[str, str]:
        html = self._repr_html_()
        return {"text/plain": repr(self)} | ({"text/html": html} if html else {})
