"""From the records of format version 2 to those of version 3. It is frozen, and imports nothing that could change."""

from typing import Any

_CENSORED = ("0", "0.0", "false", "no", "n", "censored")
"""Version 2 did not record which level of an event means censored. It was the one with such a name."""


def upgrade(records: list[dict[str, Any]]) -> list[dict[str, Any]]:
    for record in records:
        if record["kind"] == "layout" and record.get("event") is not None:
            event = records[record["event"]]
            names = [str(level).strip().casefold() for level in event["levels"]]
            event["censored"] = next((place for place, name in enumerate(names) if name in _CENSORED), None)
    return records
