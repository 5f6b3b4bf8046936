"""Small files to read, and the ways in which people save them."""

import gzip

import pytest

from lowgear.errors import InputError

FLEET = """\
format: 1
slo: {threshold: 0.12, violation: 0.01}
applications:
  - name: café
    interarrival: {distribution: exponential, mean: 0.002}
    work: {distribution: lognormal, mean: 0.04, scv: 1.5}
servers:
  - name: web
    count: 2
    cores: 8
    speed: {min: 1.2, max: 2.4, steps: [1.2, 1.8, 2.4]}
    power: {idle: 40, loaded: [[1.2, 60], [2.4, 100]]}
    applications: [café]
"""

SAVINGS = {
    "utf-8": lambda text: text.encode(),
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 big-endian": lambda text: ("\ufeff" + text).encode("utf-16-be"),
    "utf-16 without a mark": lambda text: text.encode("utf-16-le"),
    "utf-32": lambda text: text.encode("utf-32"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "no last newline": lambda text: text.rstrip("\n").encode(),
    "blank lines": lambda text: text.replace("\n", "\n  \n").encode(),
    "gzip": lambda text: gzip.compress(text.encode()),
    "gzipped utf-16": lambda text: gzip.compress(text.encode("utf-16")),
}
each_saving = pytest.mark.parametrize("save", SAVINGS.values(), ids=SAVINGS)


def written(path, content):
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def refusal(read, *arguments):
    """The one-line message with which `read` refuses its arguments."""
    with pytest.raises(InputError) as caught:
        read(*arguments)
    assert "\n" not in str(caught.value)
    return str(caught.value)
