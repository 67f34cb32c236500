"""Numbers as a reader would write them."""

import math


def number(value: float, digits: int = 3) -> str:
    """With every digit before the point, and an exponent only for the very small or large."""
    if not math.isfinite(value) or value == 0:
        return f"{value + 0:g}"
    if not 1e-4 <= abs(value) < 1e9:
        return f"{value:.{digits}g}"
    places = max(digits - 1 - math.floor(math.log10(abs(value))), 0)
    text = f"{value:.{places}f}"
    return text.rstrip("0").rstrip(".") if places else text


def amount(value: float, unit: str) -> str:
    """Lengths and volumes are known no better than to 1 in 10, or to 0.1 below that."""
    if unit in ("mL", "mm") and abs(value) >= 0.1:
        return f"{value:.{int(abs(value) < 9.95)}f}"
    return number(value, 2)
