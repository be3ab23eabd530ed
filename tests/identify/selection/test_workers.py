import os
import time

import psutil
import pytest

from fiscids_sysid.identify.selection.workers import Workers


def run(work, shared, count=4):
    workers = Workers(shared, 2, float("inf"), processes=True)
    return workers, workers.run(work, range(count), lambda result: "", lambda share: None)


def meeting(folder, here, elsewhere):
    """Return a task that this process goes on with only once another process has begun one."""
    first = os.getpid()

    def work(shared, task):
        if os.getpid() != first:
            (folder / str(os.getpid())).touch()
            return elsewhere(shared, task)
        for _ in range(3000):
            if any(folder.iterdir()):
                break
            time.sleep(0.02)
        return here(shared, task)

    return work


def test_this_process_and_one_other_share_the_tasks_and_their_order_is_kept(tmp_path):
    def both(shared, task):
        return shared * task, os.getpid()

    products, processes = zip(*run(meeting(tmp_path, both, both), 3, 20)[1], strict=True)
    assert products == tuple(range(0, 60, 3))
    assert len(set(processes)) == 2 and os.getpid() in processes


def test_another_processs_error_is_raised_here(tmp_path):
    with pytest.raises(ZeroDivisionError):
        run(meeting(tmp_path, lambda shared, task: task, lambda shared, task: task / shared), 0)


def test_a_lost_workers_tasks_run_here(tmp_path, caplog):
    assert run(meeting(tmp_path, lambda shared, task: task, lambda shared, task: os._exit(1)), 0)[1] == [0, 1, 2, 3]
    assert "A worker was lost" in caplog.text


def test_ctrl_c_ends_a_busy_worker(tmp_path):
    def interrupt(shared, task):
        raise KeyboardInterrupt

    workers, results = run(meeting(tmp_path, interrupt, lambda shared, task: time.sleep(600)), 0)
    assert workers.stopped == "interrupted" and results == [None] * 4
    busy = int(next(tmp_path.iterdir()).name)
    assert any(time.sleep(0.02) or not psutil.pid_exists(busy) for _ in range(1500))
