"""A container's name before each line, from `kubectl logs --prefix` or `docker compose logs`."""

from lowgear.fitting.logs.wrappings.wrapping import prefix

WRAPPING = prefix("container name", r"(?:\[pod/[^ \]]++\]|[A-Za-z][\w.@-]*+ ++\|) ()")
