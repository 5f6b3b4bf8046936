"""An operator's command: one that wakes a host, or one that says whether it has caught up."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from lowgear.control.power.interface import WakeError
from lowgear.control.power.process import run_process


@dataclass(frozen=True, repr=False)
class Command:
    purpose: str  # wake or ready
    arguments: Sequence[str]
    environment: Mapping[str, str]
    seconds: float

    async def __call__(self) -> None:
        subject = f"the {self.purpose} command"
        try:
            status, _ = await run_process(self.arguments, self.environment, self.seconds)
        except TimeoutError:
            raise WakeError(
                f"{subject} did not end in {self.seconds:g} s, and was killed"
            ) from None
        except OSError as error:
            raise WakeError(f"{subject} could not be started ({error.strerror})") from None
        if status:
            how = f"exited with status {status}" if status > 0 else f"died of signal {-status}"
            raise WakeError(f"{subject} {how}")
