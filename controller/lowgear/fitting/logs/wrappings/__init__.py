"""What log collectors put around a program's lines. Any of them may hold any other."""

from lowgear.fitting.logs.wrappings import container_name, cri, docker, journald, syslog, timestamp

# Where two fit the same lines, the first is taken.
WRAPPINGS = (
    docker.WRAPPING,
    journald.WRAPPING,
    cri.WRAPPING,
    syslog.RFC_5424,
    syslog.TRADITIONAL,
    timestamp.WRAPPING,
    container_name.WRAPPING,
)
