"""Replaces a worker of xdist that has grown large, and fails a test that takes one past the limit.

XLA never frees a program, so only a new process gives the memory back. A full worker exits before
its next test. xdist takes that for a crash and starts another, and the test is queued again.
"""

import os
import sys

import pytest

#: A worker starts no test above this, which leaves the test the rest of the limit.
FULL_GB = 2.0
LIMIT_GB = 4.0


def peak_gb():
    """The most that this process, or one that it has waited for, has held in memory."""
    import resource  # Windows has none.

    peaks = [resource.getrusage(who) for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN)]
    return max(x.ru_maxrss for x in peaks) * 1024 / 1e9


class Worker:
    is_full = False

    @pytest.hookimpl(tryfirst=True)
    def pytest_runtest_protocol(self):
        if self.is_full:
            os._exit(0)

    @pytest.hookimpl(wrapper=True)
    def pytest_runtest_makereport(self, call):
        report = yield
        if call.when == "teardown":
            report.peak_gb = peak_gb()
            self.is_full = report.peak_gb > FULL_GB
            if report.peak_gb > LIMIT_GB and report.passed:
                report.outcome = "failed"
                report.longrepr = (
                    f"A process took {report.peak_gb:.2f} GB. The limit is {LIMIT_GB}."
                )
        return report


class Controller:
    def __init__(self):
        self.full, self.largest = set(), (0.0, "")

    def pytest_runtest_logreport(self, report):
        if report.when == "teardown":
            self.largest = max(self.largest, (report.peak_gb, report.nodeid), key=lambda x: x[0])
            if report.peak_gb > FULL_GB:
                self.full.add(report.node)
                report.node.shutdown()  # So that nothing more is sent to it.

    def pytest_handlecrashitem(self, crashitem, report, sched):
        if report.node in self.full:
            report.outcome = "moved"
            sched.mark_test_pending(crashitem)

    @pytest.hookimpl(tryfirst=True)
    def pytest_report_teststatus(self, report):
        if report.outcome == "moved":
            return "moved to a new worker", "", "MOVED"

    def pytest_terminal_summary(self, terminalreporter):
        terminalreporter.line("Largest process: {:.2f} GB, in {}".format(*self.largest))


def pytest_configure(config):
    if sys.platform != "linux":
        return
    if hasattr(config, "workerinput"):
        config.pluginmanager.register(Worker())
    elif config.getoption("numprocesses", None):
        config.pluginmanager.register(Controller())
