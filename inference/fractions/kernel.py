"""The one hot loop: the likelihood of a cell's reads at many values of its fractions."""

import numpy as np

from seqvi.io.arrays import Array
from seqvi.io.jit import compiled

_RUN = 24  # reads multiplied between logarithms; the product underflows only where the posterior has no mass


@compiled
def log_mixture(likelihood: Array, present: Array, fractions: Array) -> Array:
    """sum_n ln sum_k pi_k l_nk as [cell, node], from [cell, part, read], [cell, read] and [cell, part, node]."""
    cells, parts, nodes = fractions.shape
    total = np.zeros((cells, nodes))
    product, mixed = np.ones(nodes), np.zeros(nodes)
    for cell in range(cells):
        reads, held = present.shape[1], 0
        for read in range(reads):
            if present[cell, read]:
                held += 1
                for part in range(parts):
                    value, shares = likelihood[cell, part, read], fractions[cell, part]
                    for node in range(nodes):
                        mixed[node] += value * shares[node]
                for node in range(nodes):
                    product[node] *= mixed[node]
                    mixed[node] = 0.0
            if held == _RUN or read == reads - 1:
                held = 0
                for node in range(nodes):
                    total[cell, node] += np.log(max(product[node], 1e-300))
                    product[node] = 1.0
    return total
