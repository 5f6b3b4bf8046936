"""A container's name before each line, from `kubectl logs --prefix` or `docker compose logs`."""

from lowgear.fitting.logs.wrappings.wrapping import prefix

_NAME = r"(?:\[pod/[^ \]]++\]|[A-Za-z][\w.@-]*+ ++\|)"
_COLOUR = r"(?:\x1b\[[\d;]*+m|)"
_PLAIN = r"(?:\x1b\[0m|)"

WRAPPING = prefix("container name", f"{_COLOUR}{_NAME}{_PLAIN} {_PLAIN}()")
