"""The variational equations of a smooth ordinary model, as a normal form that any method can run."""

from __future__ import annotations

import dataclasses

from cepi.compiler import graph
from cepi.compiler.derivatives import jacobian
from cepi.compiler.form import NormalForm, Rates
from cepi.compiler.graph import ZERO, Node

_MOST_STATES = 300  # Beyond this, compiling costs more than it saves.


def slope_name(output: str, column: int) -> str:
    return f"the derivative of {output} by unknown {column + 1}"


def with_sensitivities(form: NormalForm, outputs: tuple[str, ...], numbers: tuple[int, ...]) -> NormalForm | None:
    """The form that also gives the derivatives of those outputs by those numbers, under `slope_name`.

    None if they would need more than the chain rule: for reads, pulses, and switches that an unknown can move.
    """
    states, unknowns = form.state_leaves, [graph.number(index) for index in numbers]
    if form.reads or form.densities or form.jumps or len(states) * (1 + len(numbers)) > _MOST_STATES:
        return None
    by_name = dict(zip(form.states, states, strict=True)) | form.outputs
    observed = [by_name[name] for name in outputs]
    inputs = [*states, *unknowns]
    switches = [node for node in graph.ordered(form.rates.states) if node.op in ("floor", "table", *graph.COMPARISONS)]
    if not set(inputs).isdisjoint(graph.leaves(switches)):
        return None

    def tangents(nodes: list[Node]) -> list[list[Node]]:
        """For each unknown, the total derivative of each node."""
        parts: list[list[list[Node]]] = [[[] for _ in nodes] for _ in unknowns]
        for (row, source), slope in jacobian(nodes, inputs).items():
            if source >= len(states):
                parts[source - len(states)][row].append(slope)
                continue
            for column in range(len(unknowns)):
                parts[column][row].append(slope * graph.state((column + 1) * len(states) + source))
        return [[graph.total(terms) for terms in column] for column in parts]

    rates = [node for column in tangents(list(form.rates.states)) for node in column]
    firsts = [node for column in tangents([form.initial[leaf] for leaf in states]) for node in column]
    initial = {graph.state(index): node for index, node in enumerate(firsts, len(states))}
    names = [slope_name(name, column) for column in range(len(unknowns)) for name in form.states]
    slopes = {
        slope_name(name, column): node
        for column, nodes in enumerate(tangents(observed))
        for name, node in zip(outputs, nodes, strict=True)
        if name in form.outputs
    }
    padding = (ZERO,) * len(rates)
    return dataclasses.replace(
        form,
        states=(*form.states, *names),
        rates=Rates((*form.rates.states, *rates), (), ()),
        infections=Rates(form.infections.states + padding, (), ()),
        initial=form.initial | initial,
        past=form.past | initial,
        outputs={name: form.outputs[name] for name in outputs if name in form.outputs} | slopes,
        diffusivities=form.diffusivities + padding,
        _cache={},
    )
