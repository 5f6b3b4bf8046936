"""Finding out whether the server is busy."""

from enum import StrEnum


class Activity(StrEnum):
    DATAGRAM = "datagram"
    POLL = "poll"
    GOVERNOR = "governor"
    HOLD = "hold"
