import os
import time
from importlib import import_module

from fiscids_sysid import processes
from fiscids_sysid.report.figures import Picture, draw_ahead


def test_a_picture_is_the_same_whichever_process_draws_it_and_if_that_one_is_lost(tmp_path):
    here = os.getpid()

    def shown(mark, elsewhere):
        def draw(figure, wide):
            if os.getpid() != here:
                mark.touch()
                elsewhere()
            figure.add_subplot().plot([1, 3, 2])
            return 3 if wide else 4

        def wait():
            return any(time.sleep(0.02) or mark.exists() for _ in range(3000))

        picture = Picture(draw)
        assert draw_ahead({"figures": [("a", picture)]}, wait)
        return picture.__html__(), Picture(draw).__html__()

    processes.dismiss()
    processes.prepare(1, import_module, "fiscids_sysid.report")
    for name, elsewhere in [("drawn", lambda: None), ("lost", lambda: os._exit(1))]:
        shared, alone = shown(tmp_path / name, elsewhere)
        assert shared == alone and alone.count("<svg") == 2
    assert processes.at_hand() == 0
