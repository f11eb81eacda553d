"""A network's differential equations, with every identifier replaced by states, parameters and the time."""

import difflib
import warnings
from collections.abc import Collection
from typing import NamedTuple

from jaxkf.importers.evaluation import evaluate
from jaxkf.importers.expressions import ONE, TIME, ZERO, Expr, leaf, leaves, name, rewritten, substituted, total
from jaxkf.importers.limits import MOST_STATES, Unsupported
from jaxkf.importers.mathml import rate_of
from jaxkf.importers.network import Network, Reaction, Trigger

_AT_START = "at the start: "  # before an identifier, names its initial value
_RATE_OF = rate_of("").removesuffix(")")  # how the name of a variable's rate begins


class State(NamedTuple):
    identifier: str
    size: Expr  # the state is the identifier's value times this
    drift: Expr
    initial: Expr

    @property
    def label(self) -> str:
        return self.identifier if self.size is ONE else f"{self.identifier}_amount"


class System:
    """A network's states, with their equations and events.

    A state is its identifier's own value, except for a concentration in a compartment that changes. There it is the
    amount, which the change leaves alone.

    Args:
        start: the time at which the initial values hold.
        given: further parameters that formulas may use. One that the model has too loses its initial assignment.
        settable: identifiers whose initial value is the leaf `setting` wherever the leaf `is_set` is true. Constants
            among them, and those that follow from them, become parameters of the equations, listed in `held`.
        curves: those of `given` that change with time. Constants that follow from them are `held` too.
    """

    def __init__(
        self,
        network: Network,
        start: Expr = ZERO,
        given: Collection[str] = (),
        settable: Collection[str] = (),
        curves: Collection[str] = (),
    ) -> None:
        self.network, self.start, self.given, self._settable = network, start, given, settable
        self._curves = curves
        self.params: dict[str, float] = {}  # with the file's values
        self.held: dict[str, Expr] = {}  # with their initial values
        self._resolved: dict[str, Expr] = {}
        assigned = {target for trigger in network.triggers for target in trigger.assignments}
        self._changing = {*assigned, *network.rate_rules, *network.assignment_rules}
        self._reacting = {each for reaction in network.reactions.values() for each in reaction.changes}
        self._places = {each: i for i, each in enumerate(filter(self._is_state, network.values))}
        if len(self._places) > MOST_STATES:
            raise ValueError(f"its {len(self._places):,} states are over the limit of {MOST_STATES}.")
        for identifier, value in network.values.items():  # so that params has the file's order, used or not
            if value is not None and identifier not in network.assignment_rules:
                self.resolve(name(identifier if identifier not in self._places else _AT_START + identifier))
        self.states = [self._state(each) for each in self._places] or [State("unused", ONE, ZERO, ZERO)]
        self.triggers = [self._trigger(each) for each in network.triggers]

    def resolve(self, formula: Expr) -> Expr:
        """Replace the formula's identifiers. A chain of rules can be long, so this keeps a stack of its own."""
        definitions: dict[str, Expr] = {}
        names_in = lambda root: [str(each.key) for each in leaves([root], "name")]
        filled = lambda root: substituted(root, {name(each): self._resolved[each] for each in names_in(root)})
        waiting = [(each, False) for each in reversed(names_in(formula))]
        while waiting:
            identifier, is_ready = waiting.pop()
            if is_ready:
                self._resolved[identifier] = self._finished(identifier, filled(definitions[identifier]))
            elif identifier not in self._resolved:
                if identifier in definitions:
                    raise ValueError(f"{identifier.removeprefix(_AT_START)} is defined in terms of itself.")
                definitions[identifier] = self._definition(identifier)
                waiting += [(identifier, True), *((each, False) for each in names_in(definitions[identifier]))]
        return filled(formula)

    def effects_of(self, reaction: Reaction) -> dict[int, Expr]:
        """How much each state changes when the reaction advances by one unit of amount."""
        moved = [each for each in reaction.changes if self._reacts(each)]
        return {self._places[each]: self.resolve(self._per_extent(each, reaction)) for each in moved}

    def initial_value(self, identifier: str) -> Expr:
        return self.resolve(self._at_start(name(identifier)))

    def place_of(self, identifier: str) -> int | None:
        return self._places.get(identifier)

    def volume_of(self, identifier: str) -> str | None:
        """The compartment, if the identifier stands for a concentration."""
        species = self.network.species.get(identifier)
        return None if species is None or species.means_amount else species.compartment

    def _reacts(self, identifier: str) -> bool:
        has_rule = identifier in self.network.rate_rules or identifier in self.network.assignment_rules
        return identifier in self._reacting and self.network.species[identifier].reacts and not has_rule

    def _is_diluted(self, identifier: str) -> bool:
        return self.volume_of(identifier) in self._changing and identifier not in self.network.rate_rules

    def _is_state(self, identifier: str) -> bool:
        changes = identifier in self._changing or self._reacts(identifier) or self._is_diluted(identifier)
        return changes and identifier not in self.network.assignment_rules

    def _size(self, identifier: str) -> Expr:
        return name(str(self.volume_of(identifier))) if self._is_diluted(identifier) else ONE

    def _per_extent(self, identifier: str, reaction: Reaction) -> Expr:
        amount = reaction.changes[identifier] * self.network.species[identifier].conversion
        volume = self.volume_of(identifier)
        return amount / name(volume) if volume and not self._is_diluted(identifier) else amount

    def _drift(self, identifier: str) -> Expr:
        if identifier in self.network.rate_rules or not self._reacts(identifier):
            return self.network.rate_rules.get(identifier, ZERO)
        own = {label: each for label, each in self.network.reactions.items() if identifier in each.changes}
        return total(self._per_extent(identifier, each) * name(label) for label, each in own.items())

    def _state(self, identifier: str) -> State:
        size = self._size(identifier)
        initial = self._at_start(name(identifier) * size)
        return State(identifier, *map(self.resolve, (size, self._drift(identifier), initial)))

    def _trigger(self, trigger: Trigger) -> Trigger:
        if ruled := trigger.assignments.keys() & self.network.assignment_rules.keys():
            raise ValueError(f"the event {trigger.name} assigns to {ruled.pop()}, which a rule already sets.")
        return trigger._replace(
            condition=self.resolve(trigger.condition),
            assignments={target: self.resolve(value) for target, value in trigger.assignments.items()},
            priority=None if trigger.priority is None else self.resolve(trigger.priority),
        )

    def _at_start(self, formula: Expr) -> Expr:
        at_start = lambda node: name(f"{_AT_START}{node.key}") if node.op == "name" else node
        return rewritten(formula, lambda node: self.start if node is TIME else at_start(node))

    def _definition(self, identifier: str) -> Expr:
        """What the identifier stands for, in terms of other identifiers."""
        network, plain = self.network, identifier.removeprefix(_AT_START)
        if plain.startswith(_RATE_OF):
            formula = self._rate(plain[len(_RATE_OF) : -1])
        elif plain in network.assignment_rules or plain in network.reactions:
            formula = network.assignment_rules.get(plain) or network.reactions[plain].rate
        elif plain not in network.values:
            return self._outside(plain)
        elif identifier != plain:
            return self._initial(plain)
        elif plain in self._places:
            return leaf("state", self._places[plain]) / self._size(plain)
        else:
            return name(_AT_START + plain)
        return formula if identifier == plain else self._at_start(formula)

    def _outside(self, identifier: str) -> Expr:
        if identifier in self.given:
            return leaf("param", identifier)
        known = [*self.network.values, *self.network.reactions, *self.given]
        close = difflib.get_close_matches(identifier, known, 3)
        raise ValueError(f"the model has no {identifier!r}." + (f" It has {', '.join(close)}." if close else ""))

    def _rate(self, identifier: str) -> Expr:
        if identifier in self.network.assignment_rules:
            raise Unsupported(f"it takes rateOf({identifier}), of a variable that a rule assigns")
        if identifier not in self._places:
            return ZERO
        if not self._is_diluted(identifier):
            return self._drift(identifier)
        volume = str(self.volume_of(identifier))
        return (self._drift(identifier) - name(identifier) * name(rate_of(volume))) / name(volume)

    def _initial(self, identifier: str) -> Expr:
        assignment = self.network.initial_assignments.get(identifier)
        if identifier in self.given:
            own = leaf("param", identifier)
        elif assignment is not None and leaves([assignment], "name", "time"):
            own = self._at_start(assignment)
        elif assignment is not None:  # such as ln(2) / 10, which is as much a parameter as its value would be
            own = self._parameter(identifier, evaluate([assignment])[0], converts=False)
        else:
            own = self._parameter(identifier, self._value(identifier), converts=True)
        if identifier in self._settable:
            return Expr("piecewise", [leaf("setting", identifier), leaf("is_set", identifier), own])
        return own

    def _value(self, identifier: str) -> float:
        if (value := self.network.values[identifier]) is not None:
            return value
        if identifier in self._settable:
            return float("nan")
        if identifier in self.network.species or identifier in self.network.compartments:
            usual = 1.0 if identifier in self.network.compartments else 0.0
            warnings.warn(f"The model gives {identifier} no initial value, so it is taken as {usual:g}.", stacklevel=2)
            return usual
        raise ValueError(f"the model gives {identifier} no value.")

    def _parameter(self, identifier: str, value: float, converts: bool) -> Expr:
        """A new parameter with this value, as the identifier's initial value."""
        species = self.network.species.get(identifier)
        label = f"initial.{identifier}" if identifier in self._places else identifier
        differs = converts and species is not None and species.starts_as_amount != species.means_amount
        if species and differs:
            label = f"initial_{'amount' if species.starts_as_amount else 'concentration'}.{identifier}"
        self.params[label] = float(value)
        if not (species and differs):
            return leaf("param", label)
        size = name(f"{_AT_START}{species.compartment}")
        return leaf("param", label) / size if species.starts_as_amount else leaf("param", label) * size

    def _finished(self, identifier: str, formula: Expr) -> Expr:
        """A constant that a setting can change is held, so that it keeps its value when others are set later."""
        is_constant = identifier in self.network.values and identifier not in self._changing | self._places.keys()
        depends_on_start = self.start is not ZERO and self.start in leaves([formula], self.start.op)
        follows_curve = identifier not in self._curves and any(
            each.key in self._curves for each in leaves([formula], "param")
        )
        if is_constant and (leaves([formula], "setting") or depends_on_start or follows_curve):
            self.held[identifier] = formula
            return leaf("param", held_name(identifier))
        return formula


def held_name(identifier: str) -> str:
    """The parameter for a held constant's current value. The identifier itself stands for its default."""
    return f"held {identifier}"
