"""Keeps an object working after any route by which it can be copied.

joblib and Ray hand back arrays that are read-only or mapped to a file, and joblib also turns two
references to one array into two arrays. So an object takes its arrays over when it is restored,
and never relies on two attributes being the same array.
"""

from typing import Any

import numpy as np


def owned(value: Any) -> Any:
    """`value`, with each array in it, or in its lists, tuples and dicts, private and writable."""
    if isinstance(value, np.ndarray):
        is_private = type(value) is np.ndarray and value.flags.owndata and value.flags.writeable
        return value if is_private else np.array(value)
    if type(value) is dict:
        return {key: owned(item) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(owned, value))
    if isinstance(value, tuple) and hasattr(value, "_fields"):
        items = [owned(item) for item in value]
        return type(value)(*items)
    return value


class OwnsArrays:
    """A base class for objects that write into their arrays."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(owned(state))
