"""Values in the types of strict JSON."""

import math
from typing import Any

import numpy as np


def plain(value: Any) -> Any:
    """Sets become sorted lists, NaN null, and the infinities "Infinity" and "-Infinity"."""
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | set | frozenset):
        return [plain(it) for it in (value if isinstance(value, list | tuple) else sorted(value))]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else "Infinity" if value > 0 else "-Infinity"
    return str(value) if isinstance(value, str) else value
