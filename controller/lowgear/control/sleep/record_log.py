"""What the log says when a host's record changes."""

from __future__ import annotations

import logging

from lowgear.control.sleep.record import HostRecord, Phase
from lowgear.text import time_span

log = logging.getLogger(__name__)


def log_change(name: str, old: HostRecord, new: HostRecord) -> None:
    if new.failure and new.failure != old.failure:
        log.error("%s fails to wake: %s", name, new.failure)
    elif new.trial_failure and new.trial_failure != old.trial_failure:
        log.error("%s failed its test of sleep: %s", name, new.trial_failure)
    elif new.refusal and new.since != old.since and new.phase is Phase.AWAKE:
        log.info("%s does not sleep, because %s", name, new.refusal)
    elif old.phase is Phase.ASLEEP and new.phase is Phase.WAKING and new.was_called:
        log.info("%s: waking it", name)
    elif old.phase is Phase.WAKING and new.phase is Phase.AWAKE:
        how = (
            f"{time_span(new.since - old.since)} after the call" if new.was_called else "by itself"
        )
        log.info("%s is awake and ready, %s", name, how)
    if new.proof and not old.proof:
        log.info("%s passed its test, and may sleep from now on", name)
    elif old.proof and not new.proof:
        log.warning("%s will not sleep again until it passes `lowgear test-sleep`", name)
