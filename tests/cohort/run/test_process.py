import signal
import time

from dkiscale.cohort.run.job import Job, Limits, Task
from dkiscale.cohort.run.process import Children


class SlowToCollect:
    def __init__(self, sign):
        self.sign, self.cycle = sign, self

    def __del__(self):
        self.sign.touch()
        time.sleep(3)


class Littering(Task):
    def run(self, job, bench):
        SlowToCollect(job.scan)


def test_a_child_that_is_dismissed_while_it_collects_garbage_need_not_be_killed(tmp_path):
    children, sign = Children(), tmp_path / "collecting"
    assert not children.run(Job(Littering(), "a", sign), Limits(str(tmp_path), 1, 60)).failure
    (child,) = children._idle
    while not sign.exists():
        time.sleep(0.01)
    children.close()
    assert child.process.returncode == 128 + signal.SIGTERM
