"""QBee's side of states.py, which runs this file in QBee's own environment.

It reads one polynomial system a line as JSON, each right-hand side a list of exponent vectors, and writes the number
of states after quadratization, the CPU seconds taken, and whether the search ended within its time.
"""

import contextlib
import functools
import json
import sys
import time


def is_late(*_, deadline):
    return time.process_time() > deadline


def main():
    import qbee
    import sympy as sp

    qbee.QBEE_CONFIG.progress_bar_enabled = False
    for line in sys.stdin:
        system, seconds = json.loads(line)
        ring, *_ = sp.ring([f"z{i}" for i in range(len(system))], sp.QQ)
        polynomials = [ring.from_dict({tuple(exponents): 1 for exponents in side}) for side in system]
        start = time.process_time()
        stop = functools.partial(is_late, deadline=start + seconds)
        with contextlib.redirect_stdout(sys.stderr):
            result = qbee.quadratize(polynomials, pruning_functions=[stop, *qbee.default_pruning_rules])
        taken = time.process_time() - start
        print(json.dumps([result and len(system) + result.new_vars_count, taken, taken < seconds]))


if __name__ == "__main__":
    main()
