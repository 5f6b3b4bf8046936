"""Run the tests marked `guest` in QEMU, and show their results as if they ran here.

A second pytest in the guest runs them and writes each report to a serial line. They share one boot;
those marked `guest(NAME)` share another, which runs at the same time.
"""

import compileall
import json
import sys
import tempfile
from pathlib import Path

import pytest

from tests.kernel.rig.guest import OUTPUT, Guest
from tests.kernel.rig.kernel import CHECKOUT

_FLAG = "lowgear_guest"


def is_guest():
    return _FLAG in sys._xoptions


def register(config):
    config.addinivalue_line(
        "markers", "guest(name): runs as root in a QEMU guest, on Debian's kernel"
    )
    config.pluginmanager.register(SendReports(config) if is_guest() else RunInGuest(config))


class SendReports:
    def __init__(self, config):
        self._config = config

    def pytest_runtest_logreport(self, report):
        data = self._config.hook.pytest_report_to_serializable(config=self._config, report=report)
        with Path(OUTPUT).open("w") as line:
            print(json.dumps(data), file=line)


class RunInGuest:
    def __init__(self, config):
        self._config = config
        self._guests = {}
        self._boot_error = "a test file could not be collected"
        self._reports = {}

    @pytest.hookimpl(trylast=True)
    def pytest_collection_modifyitems(self, items):
        items.sort(key=lambda item: _guest_of(item) or "")

    @pytest.hookimpl(tryfirst=True)
    def pytest_runtestloop(self, session):
        """Boot now, so that the guests work while the other tests run."""
        names = {_guest_of(item) for item in session.items} - {None}
        if not names or self._config.option.collectonly or session.testsfailed:
            return
        for package in ["agent", "controller", "proto", "tests"]:  # a guest would take a minute
            compileall.compile_dir(CHECKOUT / package, quiet=2)
        try:
            for name in names:
                tests = [item.nodeid for item in session.items if _guest_of(item) == name]
                self._guests[name] = self._boot(tests)
        except AssertionError as error:
            self._boot_error = error

    @pytest.hookimpl(tryfirst=True)
    def pytest_runtest_protocol(self, item):
        if _guest_of(item) is None:
            return None
        item.session._setupstate.teardown_exact(None)  # what the last local test left set up
        item.ihook.pytest_runtest_logstart(nodeid=item.nodeid, location=item.location)
        for report in self._wait_for(item):
            item.ihook.pytest_runtest_logreport(report=report)
        item.ihook.pytest_runtest_logfinish(nodeid=item.nodeid, location=item.location)
        return True

    def _wait_for(self, item):
        if (guest := self._guests.get(_guest_of(item))) is None:
            return [_failure(item, f"could not start the guest: {self._boot_error}")]
        reports = self._reports.setdefault(item.nodeid, [])
        while not reports or reports[-1].when != "teardown":
            if not (line := guest.output.readline()):
                return [_failure(item, f"the guest ended early:\n{guest.last_words()}")]
            report = self._config.hook.pytest_report_from_serializable(
                config=self._config, data=json.loads(line)
            )
            self._reports.setdefault(report.nodeid, []).append(report)
        return reports

    def _boot(self, tests):
        command = [sys.executable, "-X", _FLAG, "-m", "pytest", "--disable-plugin-autoload"]
        command += ["-p", "pytest_timeout", "-p", "no:cacheprovider", "--timeout=280"]
        command += ["-o", "addopts=-ra --import-mode=importlib"]  # the guest loads no xdist
        command += ["--confcutdir=tests/kernel", "--tb=short", "-q", *tests]
        folder = tempfile.TemporaryDirectory(prefix="lowgear-guest-")
        self._config.add_cleanup(folder.cleanup)
        guest = Guest(command, Path(folder.name))
        self._config.add_cleanup(guest.stop)
        return guest


def _guest_of(item):
    marker = item.get_closest_marker("guest")
    return marker and (marker.args[0] if marker.args else "default")


def _failure(item, message):
    return pytest.TestReport(item.nodeid, item.location, {}, "failed", message, "call")
