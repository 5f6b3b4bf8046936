"""What the log says of each step of a rollout."""

from __future__ import annotations

import logging

from lowgear.control.rollout.record import Rollout, Step
from lowgear.text import listed

log = logging.getLogger(__name__)

PURPOSES = {
    Step.RAISE: "servers go to the higher of their old and new speeds",
    Step.MOVE: "balancers move the traffic",
    Step.DRAIN: "requests on the old routes finish",
    Step.LOWER: "servers go to their planned speeds",
}


def log_transition(old: Rollout, new: Rollout) -> None:
    """A shift gets one line where it is decided, and none here unless it goes wrong."""
    if new.failed and not old.failed:
        subject = "the shift" if new.is_shift else f"revision {new.failed}"
        log.warning("%s: rolling back, because %s", subject, new.reason)
    if (old.step, old.target) != (new.step, new.target) and not new.is_shift:
        log_step(new)
    if missed := new.behind.keys() - old.behind.keys():
        keeps = "It keeps at most its old share until it does."
        log.warning("%s did not confirm its new speed. %s", listed(missed), keeps)
    if answered := old.behind.keys() - new.behind.keys():
        log.info("%s: no longer held to its old share", listed(answered))
    if boosted := new.boosted - old.boosted:
        log.warning(
            "%s: going to full speed, as more traffic than planned may come", listed(boosted)
        )
    if relieved := old.boosted - new.boosted:
        log.info("%s: the extra traffic is gone; returning to the planned speed", listed(relieved))
    if hurried := new.hurried - old.hurried:
        log.warning("%s: going to full speed, as an objective is missed", listed(hurried))
    if eased := old.hurried - new.hurried:
        log.info("%s: no longer held at full speed for an objective", listed(eased))
    if new.step is Step.DONE and not new.is_shift and (drained := old.live - new.live):
        log.info("lowering speeds: the traffic of revision %d has drained", max(drained))


def log_step(state: Rollout) -> None:
    if state.is_shift:
        log.info("revision %d: shifting its gears", state.entry_of(state.target))
    elif state.step is Step.DONE and state.failed:
        log.warning("revision %d: rolled back", state.failed)
    elif state.step is Step.DONE:
        log.info("revision %d: applied", state.target)
    else:
        subject = f"undoing revision {state.failed}" if state.failed else f"revision {state.target}"
        log.info("%s: step %s: %s", subject, state.step, PURPOSES[state.step])
