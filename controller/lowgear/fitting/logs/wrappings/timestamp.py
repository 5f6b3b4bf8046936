"""A time before each line, from `docker logs -t`, `kubectl logs --timestamps` or a logger."""

from lowgear.fitting.logs.wrappings.wrapping import ISO_TIME, prefix

WRAPPING = prefix("timestamp", f"({ISO_TIME}) ")
