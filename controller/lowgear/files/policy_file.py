"""Read and write the policy file."""

import json
import math
from collections import Counter
from dataclasses import asdict, replace
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, FiniteFloat

from lowgear.files import atomic
from lowgear.files.documents import units
from lowgear.files.documents.document import Document, Problem, read_document
from lowgear.files.documents.fields import Name, NotNegative, ObjectiveSection, Section, Speed
from lowgear.files.documents.validation import check_format, validate
from lowgear.files.policy_checks import SHARE_TOLERANCE, check_against, check_alone
from lowgear.fleet.model import Fleet, Options
from lowgear.fleet.policy import MOST_WEIGHT, Certificate, Check, Policy, Theta
from lowgear.text import quoted

FORMAT = 1
_EXACT = 1e-9


def _parse_share(value: object) -> float:
    # A solver may leave a share that is far smaller than any number a person would write.
    return value if isinstance(value, float) and 0 <= value <= 1 else units.SHARE.parse(value)


def _parse_weight(value: object) -> int:
    weight = units.parse_whole(value)
    if not 0 <= weight <= MOST_WEIGHT:
        raise ValueError(f"a weight must be from 0 to {MOST_WEIGHT}, but is {quoted(value)}.")
    return weight


class CheckSection(Section):
    kind: Literal["server", "application"]
    names: tuple[Name, ...]
    threshold: FiniteFloat
    violation: FiniteFloat
    estimate: FiniteFloat
    bound: FiniteFloat
    requests: int
    worst_window: FiniteFloat | None = None


class CertificateSection(Section):
    fingerprint: str
    confidence: FiniteFloat
    checks: tuple[CheckSection, ...]
    headroom: FiniteFloat = 0.0
    traces: tuple[Name, ...] = ()
    window: FiniteFloat | None = None
    power_fingerprint: str | None = None

    def build(self) -> Certificate:
        checks = tuple(Check(**vars(check)) for check in self.checks)
        return Certificate(**self.values_for(Certificate, checks=checks))


class ThetaSection(Section):
    violation: FiniteFloat
    values: tuple[FiniteFloat, FiniteFloat, FiniteFloat, FiniteFloat]
    source: Literal["published", "calibrated"]


class OptionsSection(Section):
    ladder: bool = False
    smooth: bool = False
    headroom: NotNegative = 0.0


class PolicySection(Section):
    format: object = FORMAT
    method: Name = "manual"
    power: FiniteFloat | None = None
    routing: dict[Name, dict[Name, Annotated[float, BeforeValidator(_parse_share)]]]
    # Never empty: that would look like least requests, and mean random shares.
    weights: dict[Name, dict[Name, Annotated[int, BeforeValidator(_parse_weight)]]] | None = Field(
        None, min_length=1
    )
    speeds: dict[Name, Speed]
    asleep: tuple[Name, ...] | None = None
    ladders: dict[Name, Annotated[list[Speed], Field(min_length=1)]] | None = None
    sequences: dict[Name, Annotated[list[Name], Field(min_length=1)]] | None = None
    slo: ObjectiveSection | None = None
    headroom: FiniteFloat | None = None
    certificate: CertificateSection | None = None
    theta: tuple[ThetaSection, ...] = ()
    options: OptionsSection | None = None

    def build(self) -> Policy:
        ladders = {name: tuple(rungs) for name, rungs in (self.ladders or {}).items()}
        return Policy(
            method=self.method,
            power=self.power,
            routing={name: _made_whole(shares) for name, shares in self.routing.items()},
            speeds={name: max(ladders.get(name, (x,))) for name, x in self.speeds.items()},
            ladders=ladders,
            sequences={name: tuple(turns) for name, turns in (self.sequences or {}).items()},
            slo=self.slo.build() if self.slo else None,
            headroom=self.headroom,
            certificate=self.certificate.build() if self.certificate else None,
            theta=tuple(Theta(**vars(theta)) for theta in self.theta),
            options=Options(**vars(self.options)) if self.options else Options(),
            weights=self.weights or {},
            asleep=self.asleep or (),
        )


def _made_whole(shares: dict[str, float]) -> dict[str, float]:
    """Scale rounded shares to add up to 1. Exact ones stay as they are, bit for bit."""
    total = math.fsum(shares.values())
    if _EXACT < abs(total - 1) <= SHARE_TOLERANCE:
        return {server: share / total for server, share in shares.items()}
    return shares


def load_policy(path: str | Path, fleet: Fleet | None = None) -> Policy:
    """Read a policy file, and check that it suits `fleet` if one is given."""
    return _policy_in(read_document(Path(path)), fleet)


def policy_from_json(data: object) -> Policy:
    return _policy_in(Document("The policy", data), None)


def _policy_in(document: Document, fleet: Fleet | None) -> Policy:
    with document.explaining():
        if not isinstance(document.data, dict):
            raise Problem((), "this is not a policy, which has 'routing' and 'speeds'.")
        check_format(document.data, FORMAT)
        if "servers" in document.data and "routing" not in document.data:
            raise Problem(
                (), "this is a fleet, where a policy is needed. 'lowgear plan' makes one."
            )
        if "sets" in document.data and "routing" not in document.data:
            raise Problem(
                (),
                "these are gears, where one policy is needed. 'lowgear replay' takes them, and "
                "'lowgear plan --no-gears' makes a policy.",
            )
        policy = validate(PolicySection, document.data).build()
        check_alone(policy)
        if fleet:
            check_against(fleet, policy)
    return _with_walked_shares(policy)


def _with_walked_shares(policy: Policy) -> Policy:
    """Traffic follows a sequence where there is one, so its shares are the true ones."""
    routing = dict(policy.routing)
    for name, sequence in policy.sequences.items():
        turns = Counter(sequence)
        walked = {server: turns[server] / len(sequence) for server in routing[name]}
        if any(abs(walked[server] - share) > _EXACT for server, share in routing[name].items()):
            routing[name] = walked
    return replace(policy, routing=routing)


def check_fits(fleet: Fleet, policy: Policy) -> None:
    """Raise InputError unless the fleet can run the policy. This says nothing of latency."""
    with Document("The policy does not suit the fleet", None).explaining():
        check_alone(policy)
        check_against(fleet, policy)


def policy_to_json(policy: Policy) -> dict[str, Any]:
    """The policy file's content. Optional parts that are empty are left out."""
    content = {
        "format": FORMAT,
        "method": policy.method,
        "power": policy.power,
        "slo": asdict(policy.slo) if policy.slo else None,
        "options": asdict(policy.options) if policy.options != Options() else None,
        "headroom": policy.headroom,
        "routing": {name: dict(shares) for name, shares in policy.routing.items()},
        "weights": {name: dict(row) for name, row in policy.weights.items()} or None,
        "speeds": dict(policy.speeds),
        "asleep": list(policy.asleep) or None,
        "ladders": {name: list(rungs) for name, rungs in policy.ladders.items()} or None,
        "sequences": {name: list(turns) for name, turns in policy.sequences.items()} or None,
        "theta": [vars(theta) | {"values": list(theta.values)} for theta in policy.theta] or None,
        "certificate": _certificate_to_json(policy.certificate) if policy.certificate else None,
    }
    return _stated(content)


def _certificate_to_json(certificate: Certificate) -> dict[str, object]:
    checks = [_stated(vars(check) | {"names": list(check.names)}) for check in certificate.checks]
    return _stated(vars(certificate) | {"checks": checks, "traces": list(certificate.traces)})


def _stated(content: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in content.items() if value is not None}


def save_policy(policy: Policy, path: str | Path) -> None:
    atomic.write_text(path, json.dumps(policy_to_json(policy), indent=2, allow_nan=False) + "\n")
