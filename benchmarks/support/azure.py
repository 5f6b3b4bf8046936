"""Made-up servers under Microsoft's Azure LLM inference traces of 2023.

The traces are not shipped. Put them in data/azure-llm-2023 under the folder that LOWGEAR_SHARED
names, which is by default ../shared beside the checkout.
"""

import json
import os
import tempfile
from pathlib import Path

from lowgear import load_fleet

SHARED = Path(os.environ.get("LOWGEAR_SHARED", Path(__file__).parents[3] / "shared"))
TRACES = SHARED.resolve() / "data" / "azure-llm-2023"
MISSING = f"The Azure traces are not in {TRACES}. See docs/internals/performance.md."
FLEET = """
format: 1
slo: {threshold: 5, violation: 0.05}
applications:
  - name: chat
    trace: {file: %s, time: TIMESTAMP, work: ContextTokens, scale: 0.001}
servers:
  - name: node
    count: %d
    speed: {min: 0.8, max: 4.0}
    power: {base: 40, coefficient: 2, exponent: 3}
    applications: [chat]
"""


def chat_fleet(trace, servers):
    """`trace` is "conv" or "code". A request's prompt tokens stand in for its work."""
    file = json.dumps(str(TRACES / f"AzureLLMInferenceTrace_{trace}.csv"))
    with tempfile.NamedTemporaryFile("w", suffix=".yaml") as fleet:
        print(FLEET % (file, servers), file=fleet, flush=True)
        return load_fleet(fleet.name)
