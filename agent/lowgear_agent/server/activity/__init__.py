"""The ways to find out whether the server is busy: the values of --activity.

`datagram` and `polling` each run a speed loop: a thread that passes what it sees to `SpeedControl`.
The other two values need none.
"""

from enum import StrEnum


class Activity(StrEnum):
    DATAGRAM = "datagram"
    POLL = "poll"
    GOVERNOR = "governor"
    HOLD = "hold"
