"""A real suspend on a host without systemd. test_units.py has a whole agent, with systemd."""

import asyncio

import pytest

from lowgear_agent.errors import AgentError
from lowgear_agent.host.sleep.interlock import NEVER_SLEEP
from lowgear_agent.host.sleep.logind import Logind
from lowgear_agent.host.sleep.methods import Suspend

pytestmark = pytest.mark.guest


def test_the_kernel_suspends_unless_the_environment_forbids_it(waking_host, monkeypatch):
    host = waking_host
    assert not Logind(host).is_expected
    before = host.suspend_count()
    with monkeypatch.context() as patch, pytest.raises(AgentError, match=NEVER_SLEEP):
        patch.setenv(NEVER_SLEEP, "1")
        asyncio.run(Suspend(host).run(deadline=0))
    assert host.suspend_count() == before
    asyncio.run(Suspend(host).run(deadline=0))
    assert host.suspend_count() == before + 1
