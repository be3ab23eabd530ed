"""`fiscids identify`"""

from fiscids_sysid.cli import options
from fiscids_sysid.cli.fit import every_flag

_OF_ONE_FAMILY = "static order continuous measured states y_lags u_lags structure ridge solver starts"

command = options.with_reading_options(every_flag, without=_OF_ONE_FAMILY.split())
command.__doc__ = """Find the best model of any family, and score it on rows that it has not seen.

Linear, NARX and state-space models race on the same held-out blocks, and the near equals are averaged.
With no --test, the last fifth of each file is held out for the scores, and the model is then refitted on all rows.
Ctrl-C ends the search, and keeps the best model so far.
"""
