"""The datagram protocol: `COUNT` or `COUNT SENDER`, added up over the senders that still live."""

from __future__ import annotations

SILENCE_SECONDS = 3.0  # senders repeat themselves every second
MAX_DATAGRAM_BYTES = 128
MAX_SENDERS = 4096
MAX_COUNT = 1_000_000


class Senders:
    def __init__(self) -> None:
        self.unreadable: bytes | None = None  # the last datagram that made no sense, while fresh
        self._unreadable_at = 0.0
        self._heard: dict[bytes, tuple[int, float]] = {}
        self._total = 0

    @property
    def count(self) -> int | None:
        """The requests present, or None when in doubt."""
        return self._total if self._heard and self.unreadable is None else None

    def hear(self, datagram: bytes, now: float) -> int:
        """Take in a datagram, and return how many arrivals it shows."""
        words = datagram.split()
        sender = words[1] if len(words) == 2 else b""
        if not (
            0 < len(words) <= 2
            and len(datagram) <= MAX_DATAGRAM_BYTES
            and words[0].isdigit()
            and (count := int(words[0])) <= MAX_COUNT
            and (sender in self._heard or len(self._heard) < MAX_SENDERS)
        ):
            self.unreadable, self._unreadable_at = datagram, now
            return 0
        change = count - self._heard.get(sender, (0, now))[0]
        self._heard[sender] = count, now
        self._total += change
        return change if change > 0 else 0

    def expire(self, now: float) -> None:
        """Forget the senders that fell silent: their requests died with them."""
        cutoff = now - SILENCE_SECONDS
        self._heard = {sender: last for sender, last in self._heard.items() if last[1] > cutoff}
        self._total = sum(count for count, _ in self._heard.values())
        if self._unreadable_at <= cutoff:
            self.unreadable = None
