"""Loads a dashboard into the types of Grafana's Foundation SDK, which drop whatever they do not know."""

import json
import sys
from pathlib import Path

from grafana_foundation_sdk.cog.encoder import JSONEncoder
from grafana_foundation_sdk.cog.plugins import register_default_plugins
from grafana_foundation_sdk.models.dashboard import Dashboard


def lost(given, loaded, path=""):
    if isinstance(given, dict) and isinstance(loaded, dict):
        for key, value in given.items():
            yield from lost(value, loaded.get(key), f"{path}/{key}")
    elif isinstance(given, list) and isinstance(loaded, list):
        for at, pair in enumerate(zip(given, loaded, strict=True)):
            yield from lost(*pair, f"{path}/{at}")
    elif given != loaded:
        yield path


register_default_plugins()
source = json.loads(Path(sys.argv[1]).read_text())
dashboard = Dashboard.from_json(source)
unknown = list(lost(source, json.loads(JSONEncoder().encode(dashboard))))
assert not unknown, unknown
charts = [panel for panel in dashboard.panels if panel.type_val != "row"]
untyped = [panel.title for panel in charts if isinstance(panel.options, dict)]
assert not untyped, untyped
print(len(dashboard.panels), "panels")
