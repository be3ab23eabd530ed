"""What the commands write to standard error: progress, notes and warnings."""

import logging
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager

# C0 and C1 controls but tab and newline: a column's name must not move the cursor or set the terminal's title.
_CONTROLS = {code: f"\\x{code:02x}" for code in [*range(32), *range(127, 160)] if code not in (9, 10)}
_SECONDS_BETWEEN_LINES = 5.0


def printable(text: str) -> str:
    """Return `text` with its control characters spelled out."""
    return text.translate(_CONTROLS)


def say(text: str) -> None:
    """Write one message to standard error."""
    print(printable(text), file=sys.stderr, flush=True)


class _Relay(logging.Handler):
    """Shows each distinct message once, and keeps them for the report."""

    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.seen: list[str] = []

    def show(self, text: object, *_: object, **__: object) -> None:
        if str(text) not in self.seen:
            self.seen.append(str(text))
            say(f"warning: {text}")

    def emit(self, record: logging.LogRecord) -> None:
        self.show(record.getMessage())


_relay = _Relay()


@contextmanager
def messages() -> Iterator[None]:
    """Show the library's warnings and logged warnings as plain lines, without their place in the source."""
    logger = logging.getLogger("fiscids_sysid")
    _relay.seen = []
    logger.addHandler(_relay)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _relay.show
            yield
    finally:
        logger.removeHandler(_relay)


def warnings_so_far() -> tuple[str, ...]:
    """Return the warnings that the running command has shown."""
    return tuple(_relay.seen)


@contextmanager
def progress_bar() -> Iterator[Callable[[float, str], None]]:
    """Yield a `progress(fraction, text)` that draws a bar on a terminal, and writes a line now and then elsewhere."""
    if not sys.stderr.isatty():
        last = time.monotonic()

        def write_line(fraction: float, text: str) -> None:
            nonlocal last
            if time.monotonic() - last >= _SECONDS_BETWEEN_LINES:
                last = time.monotonic()
                say(f"{fraction:4.0%} {text}")

        yield write_line
        return

    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

    columns = BarColumn(24), TaskProgressColumn(), TimeElapsedColumn(), TextColumn("{task.description}", markup=False)
    with Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task("starting", total=1.0)
        yield lambda fraction, text: bar.update(task, completed=fraction, description=printable(text))
