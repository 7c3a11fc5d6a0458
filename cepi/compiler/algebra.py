"""Splitting an age-dependent expression into factors that are one number and factors that vary with age."""

from __future__ import annotations

from cepi.compiler import graph
from cepi.compiler.graph import BY_AGE, ONE, ZERO, Node

Terms = dict[Node, Node]


def separate(root: Node) -> Terms:
    """Write `root` as a sum of ``coefficient * core``, and return ``{core: coefficient}``.

    No coefficient depends on age, so it can be taken out of an integral or a loop over age. The core of the terms
    that do not depend on age at all is `ONE`.
    """
    split: dict[Node, Terms] = {}
    for node in graph.ordered([root], lambda node: not node.depends & BY_AGE):
        split[node] = _terms(node, split)
    return {core: coefficient for core, coefficient in split[root].items() if coefficient is not ZERO}


def _terms(node: Node, split: dict[Node, Terms]) -> Terms:
    if not node.depends & BY_AGE:
        return {ONE: node}
    if node.op == "neg":
        return {core: -coefficient for core, coefficient in split[node.args[0]].items()}
    if node.op in ("add", "sub"):
        terms = dict(split[node.args[0]])
        for core, coefficient in split[node.args[1]].items():
            terms[core] = (graph.add if node.op == "add" else graph.sub)(terms.get(core, ZERO), coefficient)
        return terms
    if node.op == "div" and not node.args[1].depends & BY_AGE:
        return {core: coefficient / node.args[1] for core, coefficient in split[node.args[0]].items()}
    if node.op == "mul":
        left, right = (_factor(argument, split[argument], other) for argument, other in (node.args, node.args[::-1]))
        # Multiplying out two sums could cancel digits, as in (u - v) * (u - v).
        if min(len(left), len(right)) == 1:
            terms = {}
            for core_a, a in left.items():
                for core_b, b in right.items():
                    core = core_a * core_b
                    terms[core] = terms.get(core, ZERO) + a * b
            return terms
    return {node: ONE}


def _factor(node: Node, terms: Terms, other: Node) -> Terms:
    """A sum that is fixed for the whole run, such as ``age - 5``, is best kept whole."""
    fixed = node.depends & BY_AGE and not node.depends & ~(graph.AGE | graph.NUMBERS)
    return {node: ONE} if fixed and len(terms) > 1 and other.depends & BY_AGE else terms
