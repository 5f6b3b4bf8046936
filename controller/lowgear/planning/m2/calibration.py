"""θ for an ε that the paper does not cover.

Single queues are simulated over a grid that covers the fleet. Each gives the y at which the
bound equals the simulated quantile, and θ is fitted to those by quantile regression, so that
the bound is safe at nine points in ten. Least squares would be unsafe at half of them.
"""

from __future__ import annotations

import itertools
import json
import math
import os
from contextlib import suppress
from dataclasses import asdict, dataclass
from hashlib import sha256
from pathlib import Path

import numpy as np
import platformdirs
from scipy import sparse
from scipy.optimize import linprog

from lowgear.errors import InputError
from lowgear.files.atomic import write_text
from lowgear.fleet.model import (
    Application,
    Distribution,
    Floats,
    PowerFormula,
    Renewal,
    Server,
    SpeedRange,
)
from lowgear.fleet.policy import Theta
from lowgear.planning.groups import GroupedFleet
from lowgear.planning.m2.model import THETA_THRESHOLD
from lowgear.planning.progress import Progress
from lowgear.planning.runners import run_in_threads
from lowgear.simulation.traffic.thinning import Feed
from lowgear.simulation.trial import Trial

LEVEL = 0.9
UTILISATIONS = (0.2, 0.35, 0.5, 0.65, 0.8, 0.9)
SMALLEST_VIOLATION = 1e-6
CACHE_FORMAT = 1
TAIL_POINTS = np.geomspace(1e-3, 2e3, 64)  # in mean response times


@dataclass(frozen=True)
class Grid:
    violation: float
    rates: tuple[float, ...]  # in the unit of time in which the threshold is 5
    arrival_scvs: tuple[float, ...]
    work_scvs: tuple[float, ...]


@dataclass(frozen=True)
class Point:
    utilisation: float
    rate: float
    arrival_scv: float
    work_scv: float
    simulated: float  # the quantile of the response time
    bound: float  # the fitted bound on it


@dataclass(frozen=True)
class Calibration:
    theta: Theta
    points: tuple[Point, ...]


def grid_for(grouped: GroupedFleet, violation: float) -> Grid:
    """A grid around the servers with that ε, rounded so that like fleets share a calibration."""
    slos = [grouped.fleet.objective_of(server) for server in grouped.servers]
    thresholds = np.array([s.threshold if s and s.violation == violation else 0.0 for s in slos])
    chosen, shares = thresholds > 0, grouped.equal_shares()
    rates = grouped.by_group(shares * grouped.rate)[chosen]
    loads = grouped.by_group(shares * grouped.load)[chosen]
    moments = grouped.by_group(shares * grouped.load * grouped.mean_work * (1 + grouped.work_scv))
    mixed_scvs = moments[chosen] * rates / loads**2 - 1
    arrival_scvs = grouped.by_group(shares * (grouped.arrival_scv - 1) + 1)[chosen]
    return Grid(
        violation,
        _span(rates * thresholds[chosen] / THETA_THRESHOLD, least=1e-6),
        _span(np.append(arrival_scvs, 1.0), least=0.25),
        _span(np.append(mixed_scvs, grouped.work_scv[chosen[grouped.group]]), least=0.25),
    )


def calibrate(grid: Grid, progress: Progress) -> Calibration:
    """The fit for a grid, from the cache if it is there."""
    key = sha256(json.dumps([CACHE_FORMAT, asdict(grid)]).encode()).hexdigest()[:16]
    folder = Path(os.environ.get("LOWGEAR_CACHE_DIR") or platformdirs.user_cache_dir("lowgear"))
    path = folder / f"theta-{key}.json"
    cells = list(itertools.product(UTILISATIONS, grid.arrival_scvs, grid.work_scvs))
    quantiles = _read_cache(path, len(cells))
    if quantiles is None:
        quantiles = _simulate_quantiles(grid.violation, cells, progress)
        with suppress(OSError, InputError):  # a cache that cannot be written only costs time
            folder.mkdir(parents=True, exist_ok=True)
            write_text(path, json.dumps({"format": CACHE_FORMAT, "quantiles": quantiles}))
    # A queue's quantile scales with its mean gap, so one run serves every rate.
    rows = [
        (utilisation, rate, arrival_scv, work_scv, quantile / rate)
        for (utilisation, arrival_scv, work_scv), quantile in zip(cells, quantiles, strict=True)
        for rate in grid.rates
    ]
    return _fit(grid.violation, np.array(rows))


def _span(values: Floats, least: float) -> tuple[float, ...]:
    low = math.floor(math.log2(max(values.min(), least)))
    high = max(math.ceil(math.log2(max(values.max(), least))), low + 1)
    return 2.0**low, 2.0 ** ((low + high) / 2), 2.0**high


def _read_cache(path: Path, size: int) -> list[float] | None:
    try:
        quantiles = [float(value) for value in json.loads(path.read_bytes())["quantiles"]]
    except (OSError, ValueError, KeyError, TypeError):
        return None
    usable = len(quantiles) == size and all(0 < value < math.inf for value in quantiles)
    return quantiles if usable else None


def _simulate_quantiles(
    violation: float, cells: list[tuple[float, float, float]], progress: Progress
) -> list[float]:
    if violation < SMALLEST_VIOLATION:
        raise InputError(
            f"θ cannot be calibrated for a violation of {violation:g}: the simulations would "
            f"take hours. Use {SMALLEST_VIOLATION:g} or more."
        )
    requests = max(400_000, 200 / violation)
    trials = [_single_queue(*cell, requests, seed) for seed, cell in enumerate(cells)]
    stage = f"Calibrating θ for ε = {violation:g}"
    results = run_in_threads(trials, lambda done: progress(stage, done))
    quantiles = []
    for trial, result in zip(trials, results, strict=True):
        rarity = -np.log((result.late[0, 0].sum(axis=0) + 0.5) / result.done.sum())
        log_quantile = np.interp(-math.log(violation), rarity, np.log(trial.thresholds[0]))
        quantiles.append(math.exp(log_quantile))
    return quantiles


def _single_queue(
    utilisation: float, arrival_scv: float, work_scv: float, requests: float, seed: int
) -> Trial:
    gaps = Distribution("lognormal", 1.0, arrival_scv)
    work = Distribution("lognormal", utilisation, work_scv)
    return Trial(
        server=Server("", SpeedRange(1.0, 1.0), PowerFormula(0.0, 0.0, 1.0), ("",)),
        feeds=(Feed(Application("", Renewal(gaps, work)), 1.0),),
        thresholds=TAIL_POINTS[None] * utilisation / (1 - utilisation),
        ladders=((1.0,),),
        batches=32,
        batch_length=requests / 32,
        seed=(0, seed),
    )


def _fit(violation: float, rows: Floats) -> Calibration:
    rho, rate, arrival_scv, work_scv, quantile = rows.T
    terms = np.column_stack([rate**2, rho * arrival_scv, rho * work_scv, (1 - rho) * (2 - rho)])
    terms /= rate[:, None] ** 2
    y = (quantile - (2 - rho) / rate) * 2 * (1 - rho) / rate
    # Weighting makes each error a share of its quantile, so that slow queues do not drown the rest.
    weights = rate / (2 * (1 - rho)) / quantile
    identity = sparse.eye_array(len(y))
    fit = linprog(
        np.concatenate([np.zeros(4), np.full(len(y), LEVEL), np.full(len(y), 1 - LEVEL)]),
        A_eq=sparse.hstack([terms * weights[:, None], identity, -identity]),
        b_eq=y * weights,
        # Outside these limits the bound would fall as the load or its variability rises.
        bounds=[(0, None)] * 3 + [(-2, None)] + [(0, None)] * (2 * len(y)),
    )
    t0, t1, t2, t3 = map(float, fit.x[:4])
    bounds = terms @ fit.x[:4] * rate / (2 * (1 - rho)) + (2 - rho) / rate
    points = tuple(Point(*row) for row in np.column_stack([rows, bounds]).tolist())
    return Calibration(Theta(violation, (t0, t1, t2, t3), "calibrated"), points)
