"""logfmt: `key=value` pairs in any order, after any other words."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from operator import itemgetter

from lowgear.fitting.logs.columns import has_size
from lowgear.fitting.logs.events import requests_among
from lowgear.fitting.logs.lines import Lines
from lowgear.fitting.logs.log import Blocks, Log, block_of
from lowgear.fitting.logs.patterns import IN_QUOTES, match_all
from lowgear.fitting.options import FitOptions

_PAIR = re.compile(rf'(?<![^ ])([\w.@/-]++)=(?:"({IN_QUOTES})"|([^ ]*+))|"{IN_QUOTES}"')


def _pairs(text: str) -> dict[str, str]:
    return {key: quoted or bare for key, quoted, bare in _PAIR.findall(text) if key}


class _LogfmtRows:
    """One pattern reads the lines that have the usual keys. That is several times quicker."""

    point_is_usual = True

    def __init__(self, shapes: Counter[tuple[str, ...]]) -> None:
        self._usual = shapes.most_common(1)[0][0]
        self.columns = list(dict.fromkeys(key for keys in shapes for key in keys))

    def blocks(self, batches: Iterable[Lines], wanted: Sequence[str]) -> Blocks:
        groups = [key for key in self._usual if key in wanted]
        pattern = self._pattern(wanted) if set(wanted) <= set(groups) else "(?!)"
        for lines in batches:
            matches = match_all(pattern, lines.texts)
            if all(matches):
                found = list(filter(None, matches))
                columns = [list(map(itemgetter(groups.index(k) + 1), found)) for k in wanted]
                yield block_of(lines, matches, columns, ""), lines
                continue
            records = [
                dict(zip(groups, match.groups(), strict=True)) if match else _pairs(text)
                for match, text in zip(matches, lines.texts, strict=True)
            ]
            columns = [[record.get(key, "") for record in records if record] for key in wanted]
            yield block_of(lines, records, columns, "no key=value pairs"), lines

    def _pattern(self, wanted: Sequence[str]) -> str:
        value = rf'(?<="){IN_QUOTES}|(?<==)[^ ]*+'
        last = max(map(self._usual.index, wanted))
        pairs = (
            f'{re.escape(key)}="?+({"" if key in wanted else "?:"}{value})"?+'
            for key in self._usual[: last + 1]
        )
        return '(?:[^="]* |)' + " ".join(pairs)


def recognise(sample: Sequence[str], options: FitOptions) -> Log | None:
    records = [pairs for text in sample if "=" in text and len(pairs := _pairs(text)) > 1]
    shapes = Counter(map(tuple, records))
    # Heroku's router calls its duration `service`, which elsewhere is a name.
    if routed := Counter(tuple(r) for r in records if re.fullmatch(r"\d+ms", r.get("service", ""))):
        return Log("logfmt", _LogfmtRows(routed), stamp="end", duration="service")
    requests, screens = requests_among([keys for keys in shapes if has_size(keys, options)])
    sized = Counter({keys: shapes[keys] for keys in requests})
    if sized or 2 * len(records) > sum(map(bool, sample)):
        return Log("logfmt", _LogfmtRows(sized or shapes), stamp="end", screens=screens)
    return None
