"""Keys that we advise a user to write, as they stand in a study file."""

import json
from collections.abc import Mapping


def inline_table(keys: Mapping[str, object]) -> str:
    """As TOML. JSON writes its numbers, text and lists alike, but for an infinite bound."""
    pairs = (f"{key} = {json.dumps(value, ensure_ascii=False)}" for key, value in keys.items())
    return f"{{ {', '.join(pairs)} }}".replace("-Infinity", "-inf")
