"""Parameters, species and inputs of a problem, made functions of time."""

import dataclasses
from collections.abc import Collection

from jaxkf.importers.network import Network
from jaxkf.importers.petab.specification import DEFAULT, Specification


def with_curves(network: Network, tables: Specification, names: Collection[str]) -> tuple[Network, Specification]:
    """The model and the tables in which nothing sets these names any more, so that they can be given."""
    known = [*(each.name for each in tables.parameters), *network.values]
    changes = [change for periods in tables.experiments.values() for period in periods for change in period.changes]
    for name in names:
        if name not in known or name in network.compartments:
            raise ValueError(
                f"vary names {name!r}, which is no parameter or species. Choose from {', '.join(dict.fromkeys(known))}."
            )
        values = {value for target, value in changes if target == name}
        values |= {dict(periods[0].changes).get(name, DEFAULT) for periods in tables.experiments.values()}
        if len(values) > 1:
            raise ValueError(
                f"The conditions give {name} different values, but all experiments share one curve. "
                "Vary a parameter that acts with it."
            )
        if any(name in trigger.assignments for trigger in network.triggers):
            raise ValueError(f"An event assigns to {name}, so it cannot be a curve. Take it out of that event.")

    others = lambda by_name: {name: value for name, value in by_name.items() if name not in names}
    network = dataclasses.replace(
        network,
        species={
            name: each._replace(reacts=each.reacts and name not in names) for name, each in network.species.items()
        },
        assignment_rules=others(network.assignment_rules),
        rate_rules=others(network.rate_rules),
    )
    unset = lambda period: period._replace(changes=tuple(others(dict(period.changes)).items()))
    experiments = {label: tuple(map(unset, periods)) for label, periods in tables.experiments.items()}
    return network, tables._replace(experiments=experiments)
