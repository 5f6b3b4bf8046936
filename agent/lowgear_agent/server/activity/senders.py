"""The datagram protocol: `COUNT` or `COUNT SENDER`, added up over the senders that still live."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

SILENCE_SECONDS = 3.0  # senders repeat themselves every second
MAX_DATAGRAM_BYTES = 128
MAX_SENDERS = 4096
MAX_COUNT = 1_000_000


@lru_cache(maxsize=1024)  # the same few datagrams come all day
def _parse(datagram: bytes) -> tuple[int, bytes] | None:
    words = datagram.split()
    if len(datagram) > MAX_DATAGRAM_BYTES or len(words) not in (1, 2) or not words[0].isdigit():
        return None
    count = int(words[0])
    return (count, b"".join(words[1:])) if count <= MAX_COUNT else None


@dataclass(slots=True)
class _SenderCount:
    count: int = 0
    heard: float = 0.0


class Senders:
    def __init__(self) -> None:
        self.count: int | None = None  # the requests present, or None when in doubt
        self.unreadable: bytes | None = None  # the last datagram that made no sense, while fresh
        self._unreadable_at = 0.0
        self._senders: dict[bytes, _SenderCount] = {}
        self._total = 0

    def receive(self, datagram: bytes, now: float) -> int:
        """Take in a datagram, and return how many arrivals it shows."""
        parsed = _parse(datagram)
        sender = parsed and (self._senders.get(parsed[1]) or self._admit(parsed[1]))
        if parsed is None or sender is None:
            self.count, self.unreadable, self._unreadable_at = None, datagram, now
            return 0
        change = parsed[0] - sender.count
        sender.count, sender.heard = parsed[0], now
        self._total += change
        if self.unreadable is None:
            self.count = self._total
        return change if change > 0 else 0

    def expire(self, now: float) -> None:
        """Forget the senders that fell silent: their requests died with them."""
        cutoff = now - SILENCE_SECONDS
        self._senders = {name: s for name, s in self._senders.items() if s.heard > cutoff}
        self._total = sum(sender.count for sender in self._senders.values())
        if self._unreadable_at <= cutoff:
            self.unreadable = None
        self.count = self._total if self._senders and self.unreadable is None else None

    def _admit(self, name: bytes) -> _SenderCount | None:
        if len(self._senders) >= MAX_SENDERS:
            return None
        return self._senders.setdefault(name, _SenderCount())
