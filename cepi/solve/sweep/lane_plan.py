"""Everything about a model that the lanes kernel needs and no number changes.

These generated functions take vectors, with one member in each lane and each constant a vector too:

======  =========================================
rates   the slope of each channel
kept    the definitions that have trajectories
fitted  the definitions that have summaries
pulseN  what pulse N adds to the states
======  =========================================

These have the kernels' type `Rates`, and serve one member at its start:

======  ===================================================================================================
begin   the initial states; each track's constant past; each read's ends and weight; the times of the
        member's own breaks; its longest step
past    each track's past, if any is a formula in time
======  ===================================================================================================
"""

from __future__ import annotations

import functools
import importlib
import math
from collections.abc import Iterable, Sequence

import numpy as np

from cepi.compiler import graph, machine
from cepi.compiler.breaks import Breaks
from cepi.compiler.derivatives import derivative
from cepi.compiler.emit import Module, Scope
from cepi.compiler.form import Convolved, NormalForm
from cepi.compiler.graph import NUMBERS, STATE, TIME, ZERO, Node
from cepi.solve.adaptive.schedule import LONGEST_PHASE, frequencies_of, landmarks_of
from cepi.solve.adaptive.system import System, is_window, system
from cepi.solve.past import in_the_past

BREAK, LANDMARK = -1, -2  # The actions that are not pulses, as in lanes_members.pxi.
_MOST_READS = 64
_MOST_INSTRUCTIONS = 30_000  # Beyond this, compiling the vector code would cost more than most sweeps save.


def lane_plan(
    form: NormalForm, variant: machine.Variant, kept: tuple[str, ...], fitted: tuple[str, ...]
) -> LanePlan | None:
    """The plan, or None for a model that the lanes do not cover. Use it through ``form.derived``."""
    if form.densities or form.description.domain:
        return None
    parts = form.derived(system)
    if len(parts.channels) > _MOST_READS or any(node.depends & STATE for node in _switches(parts.rates)):
        return None
    for index in parts.channels:
        read = form.reads[index]
        if isinstance(read, Convolved):
            if not is_window(read):
                return None
        elif not parts.lags[index].is_constant or read.inputs[0].value[0] != "state":
            return None
    pasts = list(_pasts(form, parts).values())
    if graph.leaves(pasts, "read") or _switches(pasts):
        return None
    calls = graph.FUNCTIONS | {"table"}
    if sum(3 * variant.width if node.op in calls else 1 for node in graph.ordered(parts.rates)) > _MOST_INSTRUCTIONS:
        return None
    return LanePlan(form, variant, kept, fitted)


class LanePlan:
    """The machine code, and the sizes and tables that go with it."""

    def __init__(
        self, form: NormalForm, variant: machine.Variant, kept: tuple[str, ...], fitted: tuple[str, ...]
    ) -> None:
        self.kernel = importlib.import_module(f"cepi._kernels.lanes_{variant.name}")
        parts = form.derived(system)
        outputs = dict(zip(form.outputs, parts.outputs, strict=False))
        shown, summarised = [outputs[name] for name in kept], [outputs[name] for name in fitted]
        stepping = parts.stepping | {leaf.value[1] for leaf in graph.leaves(summarised, "read")}
        order = sorted(parts.channels, key=lambda index: index not in stepping)
        pasts = _pasts(form, parts)
        tracked = list(pasts)

        rows, numbers, completed = [], [], {}
        for slot, index in enumerate(order):
            read, channel, row = form.reads[index], parts.channels[index], graph.leaf("row", slot)
            # The history ends where the step starts. What a lag of zero reads after that is in the stage itself.
            if isinstance(read, Convolved):
                near, far, weight = read.start, read.stop, read.weight
                present = row + weight * graph.state(channel)
                gain = 1 if graph.leaves([parts.rates[channel]], "read") or _switches([parts.rates[channel]]) else 2
            else:
                near, far, weight, present, gain = parts.lags[index], parts.lags[index], ZERO, graph.state(channel), 1
            completed[graph.read(index)] = graph.select(graph.compare("eq", near, ZERO), present, row)
            rows.append([tracked.index(channel), isinstance(read, Convolved), gain])
            numbers += [near, far, weight]

        timing = _Timing(form, [*parts.rates, *summarised])
        self.breaks, self.landmarks, self.shared_numbers = timing.breaks, timing.landmarks, timing.shared_numbers
        module = Module(len(form.number_symbols), variant)
        functions = {"rates": parts.rates, "kept": shown, "fitted": summarised}
        functions |= {f"pulse{number}": changes for number, changes in enumerate(parts.pulses)}
        for name, nodes in functions.items():
            if nodes:
                _add_vector_function(module, name, graph.substitute(nodes, completed), self.kernel.width)
        levels = [past if past.is_constant else ZERO for past in pasts.values()]
        module.rates("begin", [*parts.initial, *levels, *numbers, *timing.own, timing.longest_step], cold=True)
        if not all(past.is_constant for past in pasts.values()):
            module.rates("past", list(pasts.values()))
        self.program = module.compile()

        self.needed_states = [leaf.value[1] for leaf in graph.leaves(graph.substitute(shown, completed), "state")]
        self.needed_states = [state for state in self.needed_states if state < len(parts.initial)]
        self.sizes = {
            "shown": len(form.states),
            "states": len(parts.initial),
            "channels": len(parts.rates),
            "stepping": len(stepping),
            "kept": len(kept),
            "fitted": len(fitted),
        }
        tables = {
            "reads": rows,
            "tracked": tracked,
            "actions": timing.actions,
            "guarded": [leaf.value[1] for leaf in form.guarded],
            "pulses": [self.program.addresses[f"pulse{number}"] for number in range(len(parts.pulses))],
        }
        self.tables = {name: np.array(table, dtype=np.intp) for name, table in tables.items()}


class _Timing:
    """Where the steps must end.

    Pulses and conditions that are linear in time give formulas, which each member works out for itself. The other
    breaks take a search, so all members must share them: `shared_numbers` are the numbers that would move them.
    """

    def __init__(self, form: NormalForm, roots: Sequence[Node]) -> None:
        forcing = [node for node in graph.ordered(roots) if node.depends | NUMBERS == TIME | NUMBERS]
        self.own = [time for jump in form.jumps for time in jump.times]
        self.actions = [number for number, jump in enumerate(form.jumps) for _ in jump.times]
        searched: dict[int, list[Node]] = {BREAK: [], LANDMARK: []}
        for action, switches in (
            (BREAK, [node for node in _switches(forcing) if node.depends & TIME]),
            (LANDMARK, [node for node in landmarks_of(forcing) if node.depends & TIME]),
        ):
            for switch in switches:
                if (time := _crossing(switch)) is None:
                    searched[action].append(switch)
                else:
                    self.own.append(time)
                    self.actions.append(action)
        self.breaks, self.landmarks = (Breaks(nodes, graph.time) for nodes in searched.values())
        self.shared_numbers = {leaf.value[1] for nodes in searched.values() for leaf in graph.leaves(nodes, "number")}
        steps = [LONGEST_PHASE / graph.call("sqrt", rate * rate) for rate in frequencies_of(forcing)]
        self.longest_step = functools.reduce(
            lambda a, b: graph.select(graph.compare("lt", b, a), b, a), steps, graph.literal(math.inf)
        )


def _switches(roots: Iterable[Node]) -> list[Node]:
    return [node for node in graph.ordered(roots) if node.op in ("lt", "le", "floor", "table") and not node.is_constant]


def _crossing(switch: Node) -> Node | None:
    """When a comparison that is linear in time changes."""
    if switch.op not in ("lt", "le") or _switches(switch.args):
        return None
    difference = switch.args[0] - switch.args[1]
    slope = derivative(difference, graph.time)
    return -graph.substitute([difference], {graph.time: ZERO})[0] / slope if slope.is_constant else None


def _pasts(form: NormalForm, parts: System) -> dict[int, Node]:
    """By channel, for those that the history holds: the tracks."""
    return {
        channel: form.derived(in_the_past, form.reads[index].inputs[0]) for index, channel in parts.channels.items()
    }


def _add_vector_function(module: Module, name: str, outputs: Sequence[Node], width: int) -> None:
    function = module.function(name, {"time": "ptr", "c": "ptr", "state": "ptr", "row": "ptr", "out": "ptr noalias"})

    def resolve(scope: Scope, node: Node) -> str | None:
        return scope.load(f"%{node.value[0]}", width * node.value[1]) if node.op == "leaf" else None

    scope = function.scope(resolve, width)
    scope.constant = lambda slot: scope.load("%c", width * slot)
    for index, output in enumerate(outputs):
        scope.store("%out", width * index, scope.value(output))
