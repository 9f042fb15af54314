"""What least squares can know of a random plant, from its balances linearised at the truth. It does not use plantrec.

With W the meters' weights and J the balances' slopes, the covariance of the values is the top left block of the
inverse of [[W, J'], [J, 0]]. All rows form one system, since tanks tie them together.
"""

import math
from collections import defaultdict

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

SLACK = 1e-10  # on the diagonal, so that undetermined values and repeated balances leave the system solvable
UNDETERMINED = 1e3  # a sigma this large, in the units below, comes from the slack and not from a meter
CHECKED = 1e-3  # the least share of a meter's variance that the others must take away for it to count as checked
USUAL_SIGMA = {"fraction.A": 0.003, "fraction.B": 0.003}  # the units of the unknowns; 1 for all others


class LinearisedPlant:
    """`names` are its unknowns in each row: flows, assays or temperatures, and stocks."""

    def __init__(self, plant) -> None:
        self._plant, self._rows = plant, len(plant.truth)
        self._truth = {name: column.to_numpy() for name, column in plant.truth.items()}
        self._units = dict.fromkeys(plant.streams, 1.0)
        for quantity in plant.carries:
            self._units |= {f"{name}.{quantity}": USUAL_SIGMA.get(quantity, 1.0) for name in plant.streams}
        self._units |= {f"{tank}.stock": 1.0 for tank in plant.tanks}
        self.names = list(self._units)
        self._positions = {name: position for position, name in enumerate(self.names)}
        slopes = self._slopes()
        weights = sparse.diags(self._weights() + SLACK)
        slack = SLACK * sparse.identity(slopes.shape[0])
        self._factor = splu(sparse.bmat([[weights, slopes.T], [slopes, -slack]], format="csc"))

    def sigma(self, row: int, name: str) -> float:
        """Of a reconciled value, if every meter is sound. Infinite if the meters do not determine it."""
        place = self._places(name)[row]
        unit_vector = np.zeros(self._factor.shape[0])
        unit_vector[place] = 1
        sigma = math.sqrt(abs(self._factor.solve(unit_vector)[place]))
        return sigma * self._units[name] if sigma < UNDETERMINED else math.inf

    def sigma_without(self, row: int, tag: str) -> float:
        """Of what the other meters make of this one's value. Infinite if they do not check it."""
        sigma = self.sigma(row, tag)
        own_sigma = self._plant.meters[tag].sigma_at(self._truth[tag][row])
        redundancy = 1 - (sigma / own_sigma) ** 2
        return sigma / math.sqrt(redundancy) if redundancy > CHECKED else math.inf

    def _places(self, name: str) -> np.ndarray:
        """Where an unknown stands in the system, for each row."""
        return self._positions[name] + len(self.names) * np.arange(self._rows)

    def _weights(self) -> np.ndarray:
        weights = np.zeros(len(self.names) * self._rows)
        for tag, meter in self._plant.meters.items():
            weights[self._places(tag)] = (self._units[tag] / meter.sigma_at(self._truth[tag])) ** 2
        return weights

    def _slopes(self) -> sparse.spmatrix:
        equations, unknowns, slopes = [], [], []
        balances = self._balances()
        for number, ((node, _), terms) in enumerate(balances.items()):
            rows = number * self._rows + np.arange(self._rows)
            # A tank's first opening is not read, so its first balance says nothing.
            first = 1 if node in self._plant.tanks else 0
            for name, slope, rows_back in terms:
                equations.append(rows[first:])
                unknowns.append(self._places(name)[first - rows_back : self._rows - rows_back])
                slopes.append(np.broadcast_to(slope * self._units[name], self._rows)[first:])
        shape = (len(balances) * self._rows, len(self.names) * self._rows)
        return sparse.csr_matrix((np.concatenate(slopes), (np.concatenate(equations), np.concatenate(unknowns))), shape)

    def _balances(self) -> dict:
        """For each node and quantity, its terms: an unknown, the slope, and how many rows back the unknown is."""
        balances = defaultdict(list)
        for name, ends in self._plant.streams.items():
            for node, sign in zip(ends, (-1, 1), strict=True):
                if node is None:
                    continue
                balances[node, "flow"].append((name, sign, 0))
                for quantity in () if node in self._plant.tanks else self._plant.carries:
                    quality = f"{name}.{quantity}"
                    balances[node, quantity].append((name, sign * self._truth[quality], 0))
                    balances[node, quantity].append((quality, sign * self._truth[name], 0))
        for tank in self._plant.tanks:
            balances[tank, "flow"] += [(f"{tank}.stock", -1, 0), (f"{tank}.stock", 1, 1)]
        return balances
