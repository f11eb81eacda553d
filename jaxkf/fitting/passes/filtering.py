"""The filter over all series, and its derivatives.

Rows go through the programs in blocks of one shape, with the filter's state handed from block to block. So neither the
length nor the number of the series compiles anything anew.
"""

import dataclasses
import math
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from jaxkf.filters.method import MethodState, first_fault
from jaxkf.fitting.data import Data
from jaxkf.fitting.passes.setup import Setup, Step
from jaxkf.inference.batching import sharded_vmap
from jaxkf.inference.driver import row_at
from jaxkf.model.splines import Pieces
from jaxkf.numerics.checkpoint import recomputed
from jaxkf.numerics.fusion import fused
from jaxkf.numerics.masks import merge, pick
from jaxkf.programs.program import Program

# The size of a block, if there are several series:
_SERIES_PER_BLOCK = 32
_MOST_ROWS_PER_BLOCK = 64


def rows_per_call(states: int) -> int:
    """Enough that a call's own cost is small beside theirs, and few enough that skipping the filling is too."""
    return 1024 if states <= 4 else 512 if states <= 8 else 128


Values = dict[str, Array]  # for each term the columns read: (L,) for a whole series, or (rows, L)
State = list[Array]  # the leaves of a method's state


class Errors(NamedTuple):
    """What each row's measurement showed; see `Evidence`."""

    log_likelihoods: np.ndarray  # (N,)
    innovations: np.ndarray  # (N, m)
    variances: np.ndarray  # (N, m)


class Run(NamedTuple):
    """One pass of the filter."""

    errors: Errors
    faults: np.ndarray  # (N,)
    moments: dict[str, np.ndarray]  # the filtered `mean`; if asked for, also those of `Inflated`; any of `Working`
    rounded: np.ndarray  # (N,); see `Evidence`


class Tangents(NamedTuple):
    """Derivatives, on a last axis."""

    errors: Errors
    means: np.ndarray | None  # of the filtered means, if asked for


class Chunk(NamedTuple):
    """One series' rows in a block."""

    series: Array
    steps: Step


class Block(NamedTuple):
    rows: np.ndarray  # (G, R), with -1 for filling
    chunks: Chunk


@dataclasses.dataclass(frozen=True, eq=False)
class Filtering:
    """Runs the compiled filter, or its derivatives, over the data's blocks.

    Values and their seeds are given for each term as (S, L) if all rows read the same columns, else as (N, L).
    """

    data: Data
    pieces: dict[str, Pieces]
    mesh: Mesh | None
    length: int  # of a single series' blocks
    _blanks: dict[object, State] = dataclasses.field(default_factory=dict, init=False)

    @cached_property
    def _blocks(self) -> list[Block]:
        data, blocks = self.data, []
        if len(data.lengths) == 1:
            batch, length = 1, self.length
        else:
            batch, length = _SERIES_PER_BLOCK, min(_MOST_ROWS_PER_BLOCK, math.ceil(self.length / 2))
        longest_first = np.argsort(-data.lengths, kind="stable")
        for first in range(0, len(data.lengths), batch):
            own = longest_first[first : first + batch]
            # A block with too few series is filled up with repeats that have no rows.
            series = np.resize(own, batch)
            lengths = np.pad(data.lengths[own], (0, batch - len(own)))
            for start in range(0, lengths.max(), length):
                index = start + np.arange(length)
                rows = np.where(index < lengths[:, None], data.starts[series, None] + index, -1)
                block = Chunk(series.astype(np.int32), Step.of(data, self.pieces, rows))  # type: ignore[arg-type]
                blocks.append(Block(rows, block if self.mesh else jax.device_put(block)))
        return blocks

    def _each(self, values: dict[str, np.ndarray]) -> Iterator[tuple[Block, dict[str, np.ndarray]]]:
        for block in self._blocks:
            yield block, self._of_block(block, values)

    def _of_block(self, block: Block, values: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        series = self.data.series[block.rows[:, 0]]
        return {name: x[block.rows if name in self.pieces else series] for name, x in values.items()}

    def _blank(self, setup: Setup, values: dict[str, np.ndarray]) -> State:
        """A stand-in for the state, which a series' first row replaces."""
        if (form := jax.tree.structure(setup.method)) not in self._blanks:
            block = self._blocks[0]
            self._blanks[form] = _blank_states(setup, self._of_block(block, values), block.chunks)
        return self._blanks[form]

    def _joined(self, outputs: list) -> Run:
        """The blocks' outputs in the order of the data's rows."""
        rows = np.concatenate([block.rows.ravel() for block in self._blocks])
        order = np.argsort(rows, kind="stable")[(rows < 0).sum() :]
        flat = lambda x: np.asarray(x).reshape(x.shape[0] * x.shape[1], *x.shape[2:])
        return jax.tree.map(lambda *parts: np.concatenate([flat(x) for x in parts])[order], *outputs)

    def prepare_run(self, setup: Setup, values: dict[str, np.ndarray], draw: int, covariances: bool) -> None:
        block, own = next(self._each(values))
        _run.prepare(self.mesh, covariances, setup, draw, self._blank(setup, values), own, block.chunks)

    def prepare_jacobian(
        self,
        setup: Setup,
        values: dict[str, np.ndarray],
        draw: int,
        slots: dict[str, np.ndarray],
        count: int,
        means: bool,
    ) -> None:
        block, own = next(self._each(values))
        states, seeds = self._blank(setup, values), self._of_block(block, slots)
        _push.prepare(
            self.mesh, count, means, setup, draw, states, _no_tangents(states, count), own, seeds, block.chunks
        )

    def run(self, setup: Setup, values: dict[str, np.ndarray], draw: int, covariances: bool) -> Run:
        states, outputs = self._blank(setup, values), []
        for block, own in self._each(values):
            states, output = _run(self.mesh, covariances, setup, draw, states, own, block.chunks)
            outputs.append(jax.device_get(output))  # waiting here keeps work from queueing up ahead of a Ctrl-C
        return self._joined(outputs)

    def jacobian(
        self,
        setup: Setup,
        values: dict[str, np.ndarray],
        draw: int,
        slots: dict[str, np.ndarray],
        count: int,
        means: bool,
    ) -> Tangents:
        """The rows' derivatives in `count` columns, by forward mode. `slots` says which column each value is."""
        states, outputs = self._blank(setup, values), []
        tangents = _no_tangents(states, count)
        for block, own in self._each(values):
            seeds = self._of_block(block, slots)
            states, tangents, output = _push(
                self.mesh, count, means, setup, draw, states, tangents, own, seeds, block.chunks
            )
            outputs.append(jax.device_get(output))
        return self._joined(outputs)  # type: ignore[return-value]

    def gradient(
        self, setup: Setup, values: dict[str, np.ndarray], draw: int, covariances: bool, places: dict[str, np.ndarray]
    ) -> np.ndarray:
        """The log-likelihood's gradient by reverse mode, added up at the position that `places` gives each value."""
        visited, states = [], self._blank(setup, values)
        for block, own in self._each(values):
            visited.append((block, own, states))
            states = _run(self.mesh, covariances, setup, draw, states, own, block.chunks)[0]
        total = np.zeros(max(x.max() for x in places.values()) + 1)
        cotangents = [np.zeros(x.shape) for x in states if _is_float(x)]
        for block, own, states in visited[::-1]:
            cotangents, slopes = _pull(self.mesh, setup, draw, states, cotangents, own, block.chunks)
            for name, positions in self._of_block(block, places).items():
                np.add.at(total, positions, np.asarray(slopes[name]))
        return total


def _is_float(x: Array) -> bool:
    return bool(jnp.issubdtype(x.dtype, jnp.floating))


def _no_tangents(states: State, count: int) -> list[np.ndarray]:
    return [np.zeros((len(x), count, *x.shape[1:])) for x in states if _is_float(x)]


def _start(setup: Setup, free: Values, step: Step, key: Array | None) -> tuple[MethodState, Array]:
    progress = setup.problem(free, step, key).start(step.places[1], step.y)
    return progress.state, progress.status.code


def _first(values: Values, chunk: Chunk) -> tuple[Values, Step]:
    return {name: x[0] if name in chunk.steps.pieces else x for name, x in values.items()}, row_at(chunk.steps, 0)


@Program
def _blank_states(setup: Setup, values: Values, chunks: Chunk) -> State:
    one = lambda values, chunk: _start(setup, *_first(values, chunk), setup.key)[0]
    shapes = jax.tree.leaves(jax.eval_shape(one, *row_at((values, chunks), 0)))
    return [jnp.zeros((len(chunks.series), *x.shape), x.dtype) for x in shapes]


def _filter(
    setup: Setup, draw: int, covariances: bool, state: State, values: Values, chunk: Chunk
) -> tuple[State, Run]:
    """Filter one series' rows in one block."""
    key = None if setup.key is None else jax.random.fold_in(jax.random.fold_in(setup.key, draw), chunk.series)
    begin = lambda: _start(setup, *_first(values, chunk), key)
    fresh, refusal = fused(begin) if setup.model.start is not None and setup.method.fuses else begin()
    opens, structure = chunk.steps.index[0] == 0, jax.tree.structure(fresh)
    state = [jnp.where(opens, new, old) for new, old in zip(jax.tree.leaves(fresh), state, strict=True)]
    kept = ("mean", "cov", "predicted", "added") if covariances else ("mean",)

    def use(state: State, by_row: Values, step: Step) -> tuple[State, Run]:
        problem = setup.problem(values | by_row, step, key)
        after, evidence = problem.step(structure.unflatten(state), *step.places, step.y)  # type: ignore[attr-defined]
        fault = first_fault(((step.index == 0) & (refusal != 0), refusal), (evidence.fault != 0, evidence.fault))
        moments = problem.method.summarize(after, problem.angles)
        rounded = jnp.asarray(False) if evidence.rounded is None else evidence.rounded
        moments = {name: moments[name] for name in kept}
        if evidence.working is not None:
            moments |= {"noise": evidence.working.noise, "telling": evidence.working.telling}
        errors = Errors._make((evidence.log_likelihood, evidence.innovations, evidence.variances))
        return jax.tree.leaves(after), Run._make((errors, fault, moments, rounded))

    rows = {name: values[name] for name in chunk.steps.pieces}, chunk.steps
    scan = partial(scan_rows, use, state, rows, chunk.steps.index >= 0)
    return fused(scan) if setup.method.fuses else scan()


def scan_rows(use: Callable, carry: object, rows: tuple, wanted: Array) -> tuple:
    """`lax.scan` of `use(carry, *row)`, which skips the rows not wanted and gives zeros for them."""
    use = jax.jit(use, inline=True)  # so that it is traced once

    @recomputed
    def step(carry: object, row: tuple) -> tuple:
        is_wanted, arguments = row
        _, shapes = jax.eval_shape(use, carry, *arguments)
        blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
        return lax.cond(is_wanted, use, lambda same, *_: (same, blank), carry, *arguments)

    return lax.scan(step, carry, (wanted, rows))


def _over_chunks(fn: Callable, mesh: Mesh | None, *args: object) -> tuple:
    """Apply `fn` to each series of a block: one after another, or shared among the mesh's devices."""
    if len(jax.tree.leaves(args)[0]) == 1:
        return jax.tree.map(lambda x: x[None], fn(*row_at(args, 0)))
    return sharded_vmap(fn, mesh)(*args) if mesh else lax.map(lambda own: fn(*own), args)


@partial(Program, statics=2)
def _run(mesh: Mesh | None, covariances: bool, setup: Setup, draw: int, *block: object) -> tuple[State, Run]:
    return _over_chunks(partial(_filter, setup, draw, covariances), mesh, *block)


def _of_floats(setup: Setup, draw: int, state: State, chunk: Chunk) -> tuple[Callable, State]:
    """The pass as a function of the state's floating-point leaves and of the values; and those leaves."""
    floats = [_is_float(x) for x in state]

    def run(moving: State, values: Values) -> tuple[tuple[State, Tangents], State]:
        after, found = _filter(setup, draw, False, merge(state, floats, moving), values, chunk)
        return (pick(after, floats), Tangents(found.errors, found.moments["mean"])), after

    return run, pick(state, floats)


@partial(Program, statics=3)
def _push(
    mesh: Mesh | None, count: int, means: bool, setup: Setup, draw: int, *block: object
) -> tuple[State, State, Tangents]:
    """Carry `count` tangents forward through one block."""

    def one(
        state: State, tangents: State, values: Values, slots: Values, chunk: Chunk
    ) -> tuple[State, State, Tangents]:
        run, moving = _of_floats(setup, draw, state, chunk)

        def along(tangents: State, column: Array) -> tuple[State, State, Tangents]:
            seeds = {name: (slots[name] == column).astype(x.dtype) for name, x in values.items()}
            _, (tangents, found), after = jax.jvp(run, (moving, values), (tangents, seeds), has_aux=True)
            return after, tangents, found if means else found._replace(means=None)

        return jax.vmap(along, out_axes=(None, 0, -1))(tangents, jnp.arange(count))

    return _over_chunks(one, mesh, *block)


@partial(Program, statics=1)
def _pull(mesh: Mesh | None, setup: Setup, draw: int, *block: object) -> tuple[State, Values]:
    """Carry the log-likelihood's cotangents backward through one block."""

    def one(state: State, cotangents: State, values: Values, chunk: Chunk) -> tuple[State, Values]:
        run, moving = _of_floats(setup, draw, state, chunk)

        def total(moving: State, values: Values) -> tuple[State, Array]:
            after, (errors, _) = run(moving, values)[0]
            return after, jnp.where(jnp.isnan(chunk.steps.y).all(1), 0, errors.log_likelihoods).sum()

        return jax.vjp(total, moving, values)[1]((cotangents, jnp.ones(())))

    return _over_chunks(one, mesh, *block)
