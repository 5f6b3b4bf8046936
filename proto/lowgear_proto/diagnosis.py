"""Why a call failed, in words that lead to the fix.

With TLS 1.3 a refused client sees only a closed socket, so we look at its own files.
"""

from __future__ import annotations

from datetime import UTC, datetime

import grpc

from lowgear_proto.tls import TlsFiles

# What gRPC's own text contains, and what that means.
_SIGNS = {
    "Connection refused": "nothing listens there. Start `lowgear controller`, or set --controller",
    "certificate has expired": "its certificate has expired. Issue it a new one",
    "CERTIFICATE_VERIFY_FAILED": "its certificate is not from the CA in --ca, or not valid yet",
    "Hostname Verification": "its certificate does not name that host. Issue one with --host",
    "is not in peer certificate": "its certificate does not name that host. Issue one with --host",
    "WRONG_VERSION_NUMBER": "it does not speak TLS. Start it with --ca, --cert and --key",
}
_HUNG_UP = ("Socket closed", "reset by peer", "Broken pipe", "End of TCP stream", "ALERT")


def explain(error: grpc.aio.AioRpcError, address: str, tls: TlsFiles | None) -> str:
    """One line for a person."""
    details = error.details() or error.code().name
    if error.code() is grpc.StatusCode.DEADLINE_EXCEEDED:
        return f"The controller at {address} did not answer in time."
    if error.code() is grpc.StatusCode.UNIMPLEMENTED:
        return f"The controller at {address} does not know this call. Upgrade it."
    if error.code() is not grpc.StatusCode.UNAVAILABLE:
        return details
    if "failed to connect" not in details:
        return f"No link to the controller at {address} ({details})."
    return f"Cannot reach the controller at {address}: {_cause(details, tls)}."


def _cause(details: str, tls: TlsFiles | None) -> str:
    for sign, meaning in _SIGNS.items():
        if sign in details:
            return meaning
    if not any(sign in details for sign in _HUNG_UP):
        return details
    if tls is None:
        return "it closed the connection. If it uses TLS, give --ca, --cert and --key"
    return _own_fault(tls) or "it closed the connection. If it refused our TLS, its log says why"


def _own_fault(tls: TlsFiles) -> str | None:
    try:
        from cryptography import x509  # an agent-only install may leave it out

        chain = x509.load_pem_x509_certificates(tls.cert.read_bytes())
        authorities = x509.load_pem_x509_certificates(tls.ca.read_bytes())
    except (ImportError, OSError, ValueError):
        return None
    start, end, now = chain[0].not_valid_before_utc, chain[0].not_valid_after_utc, datetime.now(UTC)
    if now > end:
        return f"our certificate {tls.cert} expired at {end:%Y-%m-%d %H:%M} UTC. Issue a new one"
    if now < start:
        return f"our certificate {tls.cert} is not valid until {start:%Y-%m-%d %H:%M} UTC"
    if not {link.issuer for link in chain} & {authority.subject for authority in authorities}:
        return f"our certificate {tls.cert} is from another CA than {tls.ca}. Issue a new one"
    return None
