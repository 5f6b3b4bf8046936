"""Tests wait for conditions, and never for a length of time."""

import time

import psutil

PATIENCE = 200  # seconds. A first plan may have to wait for Numba's compiler


def until(condition, what="it", seconds=PATIENCE):
    """Return the condition's first true value."""
    began = time.monotonic()
    while not (value := condition()):
        waited = time.monotonic() - began
        assert waited < seconds, f"gave up waiting for {what}"
        time.sleep(min(0.003 + waited / 100, 0.5))  # in the guest, asking often slows the answer
    return value


def is_gone(process):
    try:
        return not process.is_running() or process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True
