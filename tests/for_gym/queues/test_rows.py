import numba
import numpy as np

from mec_gym.queues.arrays import Totals
from mec_gym.queues.rows import named_rows


def test_compiled_code_names_the_same_rows_as_python():
    @numba.njit
    def add_cost_to_server_cost(rows, first):
        totals = named_rows(Totals, rows, first)
        for i in range(len(totals.cost)):
            totals.server_cost[i] += totals.cost[i]

    rows = np.arange(45.0).reshape(9, 5)
    expected = rows.copy()
    totals = Totals(*expected[:, 2:])
    totals.server_cost[:] += totals.cost
    add_cost_to_server_cost(rows, 2)
    assert np.array_equal(rows, expected)
