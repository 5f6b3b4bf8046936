"""Files of rates in each format, and a fleet to read them for."""

import json
from datetime import UTC, datetime

from lowgear.files.rates.rates_file import load_rates
from tests.builders import application, exponential, fleet_of, server
from tests.files import samples

START = datetime(2025, 1, 20, 12, tzinfo=UTC)
EPOCH = int(START.timestamp())


def load(folder, content, names=("web",)):
    applications = [application(exponential(0.001), exponential(1), name) for name in names]
    return load_rates(
        samples.written(folder / "rates", content), fleet_of(applications, [server()])
    )


def refusal(folder, content, names=("web",)):
    message = samples.refusal(load, folder, content, names)
    assert message.startswith(str(folder / "rates"))
    return message


def as_lists(rates):
    return rates.edges.tolist(), {name: v.tolist() for name, v in rates.by_application.items()}


def table(header, rows):
    return "\n".join([header, *(",".join(map(str, row)) for row in rows)]) + "\n"


def answer(*series, **extra):
    """Each series is its labels and its values, a minute apart. None leaves a sample out."""
    result = [
        {
            "metric": labels,
            "values": [[EPOCH + 60 * i, str(v)] for i, v in enumerate(values) if v is not None],
        }
        for labels, values in series
    ]
    data = {"resultType": "matrix", "result": result}
    return json.dumps({"status": "success", "data": data} | extra)
