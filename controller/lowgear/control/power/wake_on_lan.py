"""Wake-on-LAN. It has no answer, so success only means that the packet left."""

from __future__ import annotations

from dataclasses import dataclass

from lowgear.control.power.interface import WakeError

_COPIES = 3  # nothing tells of one that is lost


@dataclass(frozen=True, repr=False)
class WakeOnLan:
    mac: str
    broadcast: str
    port: int
    source: str | None
    password: str | None

    async def __call__(self) -> None:
        import wakeonlan

        target = f"{self.mac}/{self.password}" if self.password else self.mac
        try:
            # This cannot block: no name is looked up, and each copy has a new, empty socket.
            for _ in range(_COPIES):
                wakeonlan.wake(target, host=self.broadcast, port=self.port, interface=self.source)
        except OSError as error:
            raise WakeError(
                f"the Wake-on-LAN packet could not be sent ({error.strerror}); "
                "check 'broadcast' and 'source' in the power file"
            ) from None
