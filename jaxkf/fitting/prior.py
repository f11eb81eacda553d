"""The negative log prior: normal priors, the curves' penalties, and the user's own densities."""

import dataclasses
from collections.abc import Callable, Mapping
from functools import cached_property, partial
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxkf.fitting.parameters import Parameters
from jaxkf.fitting.terms.term import Penalty, Smoothing, Term, Unknown
from jaxkf.model.bounds import Bounds

if TYPE_CHECKING:
    from scipy.sparse import sparray


class Block(NamedTuple):
    """One penalty on one term. Its values have the shape (B, R, E): series, rows and entries."""

    term: Term
    penalty: Penalty
    transposed: "sparray"  # of its matrix, which SciPy is slow to make
    centre: Term | None  # a population's typical value, from which the term is counted

    @staticmethod
    def of(term: Term, penalty: Penalty, parameters: Parameters) -> "Block":
        return Block(term, penalty, penalty.matrix.T, None if penalty.centre is None else parameters[penalty.centre])

    @property
    def shape(self) -> tuple[int, int, int]:
        series, _, entries = self.term.grid.shape
        return series, self.penalty.matrix.shape[0], entries

    def grouped(self, values: np.ndarray) -> np.ndarray:
        """Values (B, R, ...) by the groups that share a smoothness, or back. A population's series are one group."""
        return values if self.centre is None else values.swapaxes(0, 1)

    @property
    def group_size(self) -> int:
        return self.shape[1 if self.centre is None else 0]

    def times(self, vector: np.ndarray) -> np.ndarray:
        """The rows' values for a vector (size, ...), as (B, R, E, ...)."""
        own = vector[self.term.grid]
        return _along_second_axis(self.penalty.matrix, own if self.centre is None else own - vector[self.centre.grid])

    def pull(self, values: np.ndarray, total: np.ndarray) -> None:
        """Add the transpose of `times` into `total`."""
        pulled = _along_second_axis(self.transposed, values)
        total[self.term.grid] += pulled
        if self.centre is not None:
            total[self.centre.grid] -= pulled.sum(0, keepdims=True)


class Density(NamedTuple):
    """A user's log-density on a constant."""

    term: Term
    log_prior: Callable[[Array], Array]


class Expansion(NamedTuple):
    """The prior at one vector."""

    value: float
    gradient: np.ndarray
    roots: tuple[np.ndarray, ...]  # for each density (B, E, E), whose products root' root are its curvature


@dataclasses.dataclass(frozen=True, eq=False)
class Prior:
    """The negative log prior, as a function of the vector.

    `rho` holds, for each block with a `Smoothing`, its hyperparameters (B, h, E); None for the other blocks.
    """

    start: np.ndarray  # its centre
    guess: np.ndarray  # where the first search sets out
    blocks: tuple[Block, ...]
    densities: tuple[Density, ...]
    rho: tuple[np.ndarray | None, ...]

    @staticmethod
    def of(parameters: Parameters, unknowns: Mapping[str, Unknown]) -> "Prior":
        blocks, densities = [], []
        for term in parameters.terms:
            unknown, count = unknowns[term.name], len(term.positions)
            blocks += [Block.of(term, penalty, parameters) for penalty in term.penalties()]
            if (precision := unknown.checked(term.name).precision).any():
                blocks.append(Block.of(term, Penalty(unknown.prior_rows(count), precision.ravel()), parameters))
            if log_prior := unknown.log_density():
                densities.append(Density(term, log_prior))
        rho = tuple(_even_rho(block) for block in blocks)
        start = parameters.spread(lambda term: unknowns[term.name].checked(term.name).start)
        guess = parameters.spread(lambda term: unknowns[term.name].guess(term))
        return Prior(start, guess, tuple(blocks), tuple(densities), rho)

    @cached_property
    def smoothed(self) -> dict[int, Smoothing]:
        """The blocks whose precisions are chosen from the data, by number."""
        precisions = enumerate(block.penalty.precision for block in self.blocks)
        return {number: each for number, each in precisions if isinstance(each, Smoothing)}

    @cached_property
    def weights(self) -> tuple[np.ndarray, ...]:
        """For each block, its rows' precisions (B, R, E)."""
        return tuple(
            block.grouped(np.exp(self.smoothed[number].design @ rho))
            if rho is not None
            else np.broadcast_to(block.penalty.precision, block.shape)
            for number, (block, rho) in enumerate(zip(self.blocks, self.rho, strict=True))
        )

    @cached_property
    def precision(self) -> np.ndarray:
        """For each position, the precision of the normal prior on its constant or its curve's level; 0 for none."""
        found = np.zeros(len(self.start))
        for block, rho in zip(self.blocks, self.rho, strict=True):
            if rho is None:
                found[block.term.grid] = block.penalty.precision
        return found

    @cached_property
    def pooled(self) -> np.ndarray:
        """Which positions belong to a population, as a series' value or as its centre."""
        found = np.zeros(len(self.start), bool)
        for block in self.blocks:
            if block.centre is not None:
                found[block.term.positions] = found[block.centre.positions] = True
        return found

    def with_rho(self, changes: Mapping[int, np.ndarray]) -> "Prior":
        return dataclasses.replace(self, rho=tuple(changes.get(number, old) for number, old in enumerate(self.rho)))

    def scaled(self, factor: float) -> "Prior":
        """This prior with the curves' penalties `factor` times as strong."""
        shifts = {number: np.log(factor) * each.level[:, None] for number, each in self.smoothed.items()}
        return self.with_rho({number: self.rho[number] + shift for number, shift in shifts.items()})

    def with_weights(self, weights: list[np.ndarray], *, densities: bool = True) -> "Prior":
        """The same rows with other precisions, as when some are switched off."""
        changed = dataclasses.replace(self, densities=self.densities if densities else ())
        vars(changed)["weights"] = tuple(weights)  # fills the cached property
        return changed

    def only_smoothness(self) -> "Prior":
        """This prior without the user's own `prior_sd` and `log_prior`."""
        weights = [each * (1 if number in self.smoothed else 0) for number, each in enumerate(self.weights)]
        return self.with_weights(weights, densities=False)

    def __call__(self, vector: np.ndarray) -> Expansion:
        value, gradient, roots = 0.0, np.zeros_like(vector), []
        for block, weights in zip(self.blocks, self.weights, strict=True):
            rows = block.times(vector - self.start)
            value += (weights * rows**2).sum() / 2
            block.pull(weights * rows, gradient)
        for term, log_prior in self.densities:
            cost, own_gradient, hessian = jax.device_get(_expand(log_prior, term.bounds, vector[term.positions[0]]))
            value += cost if np.isfinite(cost) else np.inf
            gradient[term.positions[0]] += own_gradient
            sizes, directions = np.linalg.eigh(np.nan_to_num(hessian))
            roots.append(np.sqrt(np.maximum(sizes, 0))[..., None] * directions.mT)
        return Expansion(float(value), gradient, tuple(roots))

    def curvature_times(self, at: Expansion, directions: np.ndarray) -> np.ndarray:
        """The prior's curvature times directions (size, k)."""
        total = np.zeros_like(directions)
        for block, weights in zip(self.blocks, self.weights, strict=True):
            block.pull(weights[..., None] * block.times(directions), total)
        # `at` has more roots than there are densities if `with_weights` has dropped those.
        for density, root in zip(self.densities, at.roots, strict=False):
            own = density.term.grid[:, 0]
            total[own] += root.mT @ root @ directions[own]
        return total


def _even_rho(block: Block) -> np.ndarray | None:
    """(B, h, E): `Smoothing.even` for each group and entry; None if the block's precision is fixed."""
    smoothing = block.penalty.precision
    if not isinstance(smoothing, Smoothing):
        return None
    return np.zeros_like(block.grouped(block.term.grid)[:, :1], float) + smoothing.even[:, None]


def _along_second_axis(matrix: "sparray", values: np.ndarray) -> np.ndarray:
    moved = values.swapaxes(0, 1)
    result = matrix @ moved.reshape(len(moved), -1)
    return result.reshape(len(result), *moved.shape[1:]).swapaxes(0, 1)


@partial(jax.jit, static_argnums=0)
def _expand(log_prior: Callable[[Array], Array], bounds: Bounds, free: Array) -> tuple[Array, Array, Array]:
    """The cost, its gradient, and its Hessian within each series (B, E, E)."""
    cost = lambda free: -jnp.sum(log_prior(bounds.constrain(free)))
    entries = bounds.lower.size
    moved = lambda step: jax.grad(cost)(free + step.reshape(bounds.lower.shape)).reshape(-1, entries)
    return *jax.value_and_grad(cost)(free), jax.jacfwd(moved)(jnp.zeros(entries))
