"""Models with densities, solved to a tolerance on a mesh that moves along the characteristics."""

from __future__ import annotations

from cepi._kernels import characteristics as kernel
from cepi.errors import ModelError, SolverError
from cepi.solve import limits
from cepi.solve.characteristics.failures import warn_of_doubts, why_stopped
from cepi.solve.characteristics.outputs import solution_of
from cepi.solve.characteristics.problem import Outcome, Result, problem_for
from cepi.solve.request import Request
from cepi.solve.solution import Solution


def run(request: Request) -> Solution:
    past_reach = float(request.times[-1] - request.times[0]) / 8
    while True:
        problem = problem_for(request, past_reach)
        try:
            result = Result(*kernel.solve(problem, request.progress))
        except MemoryError:
            raise ModelError(
                f"the densities at {len(request.times):,} output times need more than {limits.memory_limit() / 1e9:.3g} "
                "GB of memory. Ask for fewer outputs, or raise rtol. (CEPI_MEMORY_GB sets the limit.)"
            ) from None
        if result.outcome != Outcome.NEEDS_PAST:
            break
        past_reach = 4 * max(past_reach, -result.needed_past)  # Only the run can tell how far a varying lag looks.
    solution = solution_of(request, result)
    warn_of_doubts(request, problem, result)
    if result.outcome != Outcome.FINISHED:
        raise SolverError(why_stopped(request, problem, result), solution)
    return solution
