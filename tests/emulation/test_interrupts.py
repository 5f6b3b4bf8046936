import contextlib
import signal

import pytest

from lowgear.emulation.interrupts import taking_interrupts


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupt_that_a_library_swallows_still_ends_the_work(number):
    with pytest.raises(KeyboardInterrupt), taking_interrupts() as interrupts:
        with contextlib.suppress(KeyboardInterrupt):
            signal.raise_signal(number)
        interrupts.check()


def test_a_tolerated_interrupt_is_only_counted():
    with taking_interrupts() as interrupts:
        interrupts.tolerated = 1
        signal.raise_signal(signal.SIGINT)
        interrupts.check()
        assert interrupts.received == 1
        with pytest.raises(KeyboardInterrupt):
            signal.raise_signal(signal.SIGINT)
