"""What every stage of one plan shares: its options, its budget and its random numbers."""

from __future__ import annotations

from dataclasses import dataclass

from lowgear.fleet.model import Floats
from lowgear.fleet.policy import Options
from lowgear.planning.certified.sampling.sizing import Sizing
from lowgear.planning.certified.sampling.trials import Run
from lowgear.planning.progress import Progress
from lowgear.planning.runners import Runner

# The second word of every seed. No random number serves two of these purposes, which is what
# keeps the certificate's test independent of the search.
STARTING, SEARCHING, SHAPING, TUNING_SPEEDS, PROVING, STRESSING = range(101, 107)
# An option is taken only if the search finds that it saves this much of the power above idle.
# Any less could be noise, and the policy could then cost more than the one without it.
WORTH_AN_OPTION = 0.02
SMALL_FLEET = 50  # groups; up to here, the search can afford more starts and more rounds


@dataclass(frozen=True)
class Job:
    options: Options
    seed: int
    sizing: Sizing
    runner: Runner

    @property
    def traffics(self) -> list[float]:
        """Factors on the planned traffic at which to test: it, and with headroom today's too."""
        return sorted({1.0, 1 / (1 + self.options.headroom)}, reverse=True)

    def run(self, requests: Floats, purpose: tuple[int, ...], progress: Progress) -> Run:
        """`progress` must name its stage, as `between` can."""
        progress("", 0.0)
        return Run(self.runner, requests, (self.seed, *purpose), lambda done: progress("", done))
