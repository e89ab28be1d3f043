"""Scenarios from a function that builds each one's model, as mpi-sppy has them."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_ddro.arrays import Array, Indices
from pyomo_ddro.balls.params import nonnegative
from pyomo_ddro.component.scenarios import read_reference
from pyomo_ddro.errors import DDROError, InputError
from pyomo_ddro.program.reader import active_objective, read_model
from pyomo_ddro.program.tree import ScenarioTree
from pyomo_ddro.stochastic.catalog import Catalog, components_of, expressions_of
from pyomo_ddro.stochastic.naming import Finder, aliases
from pyomo_ddro.stochastic.scenario_sets import Gatherer, shape_of


def create_scenarios(
    creator: Callable[..., Any], names: Any, first_stage: Any, reference: Any, kwargs: Any
) -> ScenarioTree:
    """Build each named scenario's model, and gather them in a tree.

    Each model is read as soon as it is built, and then freed.
    """
    labels = _checked(creator, names, kwargs)
    given = None if reference is None else read_reference(reference, labels).probabilities()
    tree, gatherer = _Tree(first_stage), Gatherer()
    senses, weights, catalogs = [], [], []
    alike: dict[Any, Catalog] = {}
    for number, label in enumerate(labels):
        try:
            model = creator(label, **(kwargs or {}))
        except Exception as error:
            error.add_note(f"The scenario creator was building scenario {label!r}.")
            raise
        try:
            senses.append(sense_of(model))
            if senses[-1] != senses[0]:
                raise InputError(
                    f"Its objective has another sense than that of {labels[0]!r}. Minimise in "
                    "all scenarios, or maximise in all."
                )
            shared = tree.add(model, label)
            variables = list(model.component_data_objects(pyo.Var))
            shape = shape_of(read_model(model), variables, shared)[0]
            gatherer.add(shape, number)
            catalogs.append(_catalog(model, tuple(shape.column_names), alike))
        except DDROError as error:
            raise type(error)(f"Scenario {label!r}: {error}") from error
        weights.append(getattr(model, "_mpisppy_probability", None))
    probabilities = _probabilities(weights, labels) if given is None else given
    nodes, node_names = tree.nodes(labels)
    catalogs = catalogs[:1] if all(each is catalogs[0] for each in catalogs) else catalogs
    return ScenarioTree(
        gatherer.sets(), labels, probabilities, nodes, senses[0], node_names, tree.aliases, catalogs
    )


def _catalog(model: Any, names: tuple[Any, ...], alike: dict[Any, Catalog]) -> Catalog:
    """A scenario's Catalog. Those with the same names share their labels, through `alike`."""
    expressions = expressions_of(model)
    key = names, tuple(name for each in expressions for name in each.rows)
    if key not in alike:
        components = components_of(model, pyo.Var) | components_of(model, pyo.Expression)
        alike[key] = Catalog(components, ())
    return Catalog(alike[key].components, expressions) if expressions else alike[key]


def sense_of(model: Any) -> int:
    """1 if the model minimises, and -1 if it maximises."""
    if (objective := active_objective(model)) is None:
        raise InputError("The model has no active objective. Give it its whole cost or reward.")
    return int(objective.sense)


def _checked(creator: Any, names: Any, kwargs: Any) -> list[Any]:
    if not callable(creator) or hasattr(creator, "component_objects"):
        raise InputError(
            f"scenario_creator is a {type(creator).__name__}. Give a function that takes a "
            "scenario's name and returns its model; for a model and a table, use "
            "StochasticProgram.from_data."
        )
    if isinstance(names, str) or not isinstance(names, Iterable):
        raise InputError(f"names is {names!r:.60}. Give a list, such as ['dry', 'wet'].")
    if not (kwargs is None or isinstance(kwargs, Mapping)):
        raise InputError(f"kwargs is {kwargs!r:.60}. Give the creator's keywords as a mapping.")
    return checked_labels(names.tolist() if hasattr(names, "tolist") else list(names))


def checked_labels(labels: list[Any]) -> list[Any]:
    """The scenarios' labels, which must be hashable, distinct and at least one."""
    if not labels:
        raise InputError("There are no scenarios. Give at least one.")
    try:
        repeated, count = Counter(labels).most_common(1)[0]
    except TypeError as error:
        raise InputError(f"A scenario's name must be a string or a number: {error}.") from None
    if count > 1:
        raise InputError(f"Scenario {repeated!r} is listed twice. Give each its own name.")
    return labels


def _probabilities(weights: list[Any], labels: list[Any]) -> Array:
    """The probabilities from the models' `_mpisppy_probability`, or uniform if none has one.

    They are scaled to sum to 1, as in mpi-sppy's extensive form, so a subset of the scenarios
    works.
    """
    is_open = [w is None or (isinstance(w, str) and w == "uniform") for w in weights]
    if all(is_open):
        return np.full(len(labels), 1 / len(labels))
    if any(is_open):
        raise InputError(
            f"Scenario {labels[is_open.index(False)]!r} has a number as _mpisppy_probability, and "
            f"{labels[is_open.index(True)]!r} has none. Give one to all, or pass reference=."
        )
    numbers = np.array(
        [
            nonnegative(weight, f"_mpisppy_probability of scenario {label!r}")
            for weight, label in zip(weights, labels, strict=True)
        ]
    )
    if not numbers.any():
        raise InputError("Every _mpisppy_probability is 0. Make one positive, or pass reference=.")
    return numbers / numbers.sum()


class _Tree:
    """The nodes that the scenarios pass, and the variables that they share there."""

    def __init__(self, first_stage: Any) -> None:
        is_iterator = hasattr(first_stage, "__next__")
        self._first_stage = list(first_stage) if is_iterator else first_stage
        self._paths: list[list[str]] = []
        self.aliases: dict[str, str] = {}
        #: By node: the first scenario to pass it, the way there, and its variables' names.
        self._seen: dict[str, tuple[Any, list[str], list[str]]] = {}

    def add(self, model: Any, label: Any) -> list[list[Any]]:
        """Record a scenario's path, and return its variables at each of its nodes."""
        if self._first_stage is None:
            path, shared = _annotated(model)
        else:
            path, shared = ["ROOT"], [self._named(model)]
        if not self._paths:
            self.aliases = aliases(model)
        if self._paths and path[0] != self._paths[0][0]:
            raise InputError(
                f"Its first node is '{path[0]}', and not '{self._paths[0][0]}'. Start every "
                "node list at the same root."
            )
        for stage, (node, variables) in enumerate(zip(path, shared, strict=True)):
            if node not in self._seen:
                self._seen[node] = label, path[:stage], [variable.name for variable in variables]
            other, way, names = self._seen[node]
            if way != path[:stage]:
                raise InputError(
                    f"It reaches node '{node}' by other nodes than {other!r} does. Give each node "
                    "of the tree its own name."
                )
            if len(names) != len(variables):
                raise InputError(
                    f"It has {len(variables)} variables at node '{node}', and {other!r} has "
                    f"{len(names)}. List the same variables in both."
                )
            by_name = {variable.name: variable for variable in variables}
            if by_name.keys() == set(names):  # an index set may list its members in another order
                shared[stage] = [by_name[name] for name in names]
        self._paths.append(path)
        return shared

    def nodes(self, labels: Sequence[Any]) -> tuple[Indices, list[Any]]:
        """Each scenario's node number at each stage, and the nodes' names.

        A path that ends early is extended by nodes of its own, named after the scenario.
        """
        nodes = np.zeros((len(labels), max(map(len, self._paths))), dtype=np.intp)
        numbers: dict[Any, int] = {}
        for stage in range(nodes.shape[1]):
            for scenario, path in enumerate(self._paths):
                key = path[stage] if stage < len(path) else (stage, labels[scenario])
                nodes[scenario, stage] = numbers.setdefault(key, len(numbers))
        return nodes, [key if isinstance(key, str) else key[1] for key in numbers]

    def _named(self, model: Any) -> list[Any]:
        """The model's first-stage variables, which must have the first scenario's names."""
        variables = Finder(model).variables(self._first_stage, "first_stage")
        if "ROOT" in self._seen:
            other, _, names = self._seen["ROOT"]
            for odd in sorted({variable.name for variable in variables} ^ set(names)):
                raise InputError(
                    f"Only one of it and {other!r} has the first-stage variable '{odd}'. Give all "
                    "scenarios the same first stage."
                )
        return variables


def _annotated(model: Any) -> tuple[list[str], list[list[Any]]]:
    """The node names in the model's `_mpisppy_node_list`, and the variables shared at each.

    As in mpi-sppy, surrogates get no nonanticipativity constraint.
    """
    nodes = getattr(model, "_mpisppy_node_list", None)
    if not nodes:
        raise InputError(
            "The model does not say which variables the scenarios share. Pass their names as "
            "first_stage=, or call mpi-sppy's attach_root_node in the creator."
        )
    taken: set[int] = set()
    shared = []
    for node in nodes:
        surrogates = set(map(id, getattr(node, "surrogate_vardatas", ())))
        listed = [*_listed(model, node, "nonant"), *_listed(model, node, "nonant_ef_suppl")]
        for odd in (item for item in listed if not getattr(item, "is_variable_type", bool)()):
            raise InputError(f"Node '{node.name}' lists '{odd}', which is no Var. List only Vars.")
        new = {id(v): v for v in listed if id(v) not in taken and id(v) not in surrogates}
        taken.update(new)
        shared.append(list(new.values()))
    return [str(node.name) for node in nodes], shared


def _listed(model: Any, node: Any, kind: str) -> list[Any]:
    """A node's variables, from mpi-sppy's expanded list or else from the one that it was given."""
    if (expanded := getattr(node, f"{kind}_vardata_list", None)) is not None:
        return list(expanded)
    if kind == "nonant" and not hasattr(node, "nonant_list"):
        raise InputError(f"Node '{node.name}' has no nonant_list. List the Vars shared there.")
    given = getattr(node, f"{kind}_list", None)
    return [] if given is None else Finder(model).variables(given, f"Node '{node.name}'")
