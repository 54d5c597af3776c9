"""Lets compiled code call the rows of an array by name.

Numba takes time for each array that Python passes to it, which a single environment would feel. So
arrays of one length travel as the rows of one, and a NamedTuple gives their names and order. In
Python, ``Names(*rows)`` does what `named_rows` does.
"""

from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

PADDING = 8  # columns that keep rows of a power-of-two length out of each other's cache sets


@intrinsic
def named_rows(_: Any, names: Any, rows: Any, first: Any) -> Any:
    """``names(*rows[:, first:])``. These views do not keep `rows` alive, so the caller must."""
    row_type = rows.copy(ndim=1)
    count = len(names.instance_class._fields)
    result_type = types.NamedUniTuple(row_type, count, names.instance_class)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        _, array, start = arguments
        whole = context.make_array(rows)(context, builder, array)
        _, columns = cgutils.unpack_tuple(builder, whole.shape)
        data = builder.gep(whole.data, [start])
        views = []
        for _ in range(count):
            view = context.make_array(row_type)(context, builder)
            shape = [builder.sub(columns, start)]
            context.populate_array(
                view,
                data=data,
                shape=shape,
                strides=[whole.itemsize],
                itemsize=whole.itemsize,
                meminfo=None,
            )
            views.append(view._getvalue())  # noqa: SLF001
            data = builder.gep(data, [columns])
        return context.make_tuple(builder, result_type, views)

    if rows.ndim == 2 and rows.layout == "C":
        return result_type(names, rows, types.intp), emit
    return None
