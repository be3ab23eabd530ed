"""`fiscids predict`"""

from typing import Annotated, Any

import typer

from fiscids_sysid.cli import options


@options.with_reading_options
def command(
    model: options.ModelFile,
    data: options.DataFile,
    horizon: Annotated[int, typer.Option(metavar="K", help="Predict each row from the outputs K rows before.")] = 1,
    inputs: options.OtherInputs = None,
    outputs: options.OtherOutputs = None,
    rows: options.Rows = None,
    interval: options.Interval = None,
    save: options.SaveTable = None,
    as_json: options.AsJson = False,
    *,
    reading: dict[str, Any],
) -> None:
    """Predict each row from the measured past, and write CSV.

    A static model predicts each row from its inputs alone. The scores go to standard error.
    """
    options.check_destinations({"--save": save}, [model, data])

    from fiscids_sysid.cli import applying

    job = applying.read_job(model, data, inputs, outputs, rows, reading)
    applying.deliver(job, applying.predict(job, horizon, interval), save, as_json)
