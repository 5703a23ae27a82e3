"""Times as people write them: 30, 1.5s, 1h30m."""

import re

_UNITS = {"ms": 0.001, "s": 1, "m": 60, "h": 3600, "d": 86400}
_PART = r"\s*([0-9]{1,18}(?:\.[0-9]*)?|\.[0-9]+)\s*(ms|[smhd])"


def seconds_in(text: str) -> float:
    """Raises `ValueError`. A number alone is seconds."""
    text = text.strip().lower()
    if re.fullmatch(f"(?:{_PART})+", text):
        return sum(float(number) * _UNITS[unit] for number, unit in re.findall(_PART, text))
    unit = next((unit for unit in _UNITS if text.endswith(unit)), "")
    return float(text.removesuffix(unit)) * _UNITS.get(unit, 1)
