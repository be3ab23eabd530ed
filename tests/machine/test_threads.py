import threading
import time

import pytest

from fiscids_sysid.machine import shared_out


def test_two_threads_work_at_once_and_results_keep_their_order():
    both = threading.Barrier(2, timeout=30)
    assert shared_out(lambda k: both.wait() * 0 + k * k, range(2, 8), 2) == [4, 9, 16, 25, 36, 49]


def test_ctrl_c_starts_no_more_blocks_and_leaves_none_running():
    begun, ended = [], []

    def work(block):
        if threading.current_thread() is threading.main_thread():
            raise KeyboardInterrupt
        begun.append(block)
        time.sleep(0.05)
        ended.append(block)

    with pytest.raises(KeyboardInterrupt):
        shared_out(work, range(1000), 2)
    assert begun == ended and len(begun) < 999
