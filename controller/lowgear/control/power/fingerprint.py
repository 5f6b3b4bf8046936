"""Tells that a host's settings have changed, without telling what they are."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Iterable

_BYTES = 2  # so one change in about 30,000 goes unseen
_ROUNDS = 1000  # as slow as a file with thousands of different passwords can afford


class Fingerprints:
    """Only 16 bits of a secret go in, so that countless wrong guesses fit any fingerprint.

    They are the same bits for every host. With a salt for each, a password that many hosts share
    would give away 16 more bits with every one of them.
    """

    def __init__(self) -> None:
        self._traces: dict[str, str] = {}

    def of(self, settings: object, secrets: Iterable[str]) -> str:
        text = json.dumps([settings, list(map(self._trace, secrets))], sort_keys=True)
        return hashlib.sha256(text.encode()).digest()[:_BYTES].hex()

    def _trace(self, secret: str) -> str:
        if secret not in self._traces:
            trace = hashlib.pbkdf2_hmac("sha256", secret.encode(), b"lowgear", _ROUNDS, _BYTES)
            self._traces[secret] = trace.hex()
        return self._traces[secret]
