"""The errors and warnings that a caller may want to catch."""


class InputError(ValueError):
    """A mistake in the user's data, formula, file or options. The message names the cause and the remedy."""


class EscapeError(ArithmeticError):
    """A flow blew up before τ = 1, or a simulation ran away. `row` is the first row at which it did."""

    def __init__(self, message: str, row: int | None = None) -> None:
        super().__init__(message)
        self.row = row


class GuardWarning(UserWarning):
    """A model was evaluated so far outside its fitted range that its guard acted."""


class DataWarning(UserWarning):
    """The data cannot support what the model seems to say. The message says why, and what to do or measure next."""
