import os
import time

import psutil

from fiscids_sysid import processes


def test_a_process_that_is_still_preparing_is_dismissed_at_once(tmp_path):
    def work():
        (tmp_path / str(os.getpid())).touch()
        time.sleep(600)

    processes.prepare(1, work)
    assert processes.at_hand() and any(time.sleep(0.02) or any(tmp_path.iterdir()) for _ in range(3000))
    processes.dismiss()
    assert processes.at_hand() == 0 and not psutil.pid_exists(int(next(tmp_path.iterdir()).name))
