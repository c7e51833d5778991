"""One Newton step from the method's last point to the exact optimum on its active set.

The step also tests that active set, since a wrong one makes a multiplier or a slack negative.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float

from jaxcc.interior.accuracy import Accuracy
from jaxcc.interior.form import largest
from jaxcc.numerics import Array
from jaxcc.program import SHORTFALL, TIE_BREAK, breaks_ties

from .form import bent
from .linearised import Linearised
from .translation import Task, Translation

_LEAST_KEPT = 0.5
"""A row that would lose more of its multiplier or its slack may be on either side of a kink."""
_MOST_SLOPE = 1e-2
"""Along a flat direction, the cost's slope may be at most this share of its gradient."""
_MOST_REMAINDER = 1e-3
"""If the last refinement exceeds this share of the step, it is too slow for good derivatives."""


class Polished(NamedTuple):
    """The optimum u, or the method's own point if the step to it is not `confirmed`.

    Attributes:
        clear: Whether every row is clearly active or clearly not, as derivatives need.
    """

    u: Float[Array, " n"]
    confirmed: Bool[Array, ""]
    clear: Bool[Array, ""]


def polished(translation: Translation, task: Task, system: Linearised) -> Polished:
    """The optimum of the task's first objective, among those where its second one is least.

    On a curved constraint, a faint second objective moves x off the first one's optimum by about
    its weight. The step drops the second objective, and so undoes that move. If the weight was too
    large and x has reached another vertex, the step is not confirmed.
    """
    form, u = translation.form, system.solution.v.u
    accuracy, sizes = Accuracy(u.dtype), 1 + jnp.abs(u)
    fading, program = [0 * u], translation.program
    has_second_objective = program.elastic or breaks_ties(program)
    if has_second_objective:
        own = form.cost + bent(form, u) - translation.level_slope(SHORTFALL)
        tie_break = task.goal[1 + TIE_BREAK] * translation.level_slope(TIE_BREAK)
        fading.append(jnp.where(task.relaxed, own, tie_break))
    # Step 0 keeps the whole objective, which the derivatives use. Step −1 drops the second one.
    steps, remainders, kept = jax.vmap(system.limit)(jnp.stack(fading))
    step = steps[-1]
    # What Newton's step misses on a cone is of the order of its square.
    error = jnp.maximum((step / sizes) ** 2, jnp.abs(remainders[-1]) / sizes).max()
    confirmed = (error <= accuracy.polished) & (kept[-1] >= -accuracy.overdrawn)
    confirmed &= ~system.rests_on_far_sample
    if has_second_objective:
        # A direction may look flat only because the shortfall's slope along it cancels the faint
        # cost's. The point then trades one for the other, and is not confirmed.
        sloping = largest(system.flat_part(fading[-1])) > _MOST_SLOPE * largest(fading[-1])
        confirmed &= ~(task.relaxed & (task.goal[0] > 0) & sloping)
    converged = largest(remainders[0]) <= _MOST_REMAINDER * largest(steps[0])
    clear = confirmed & converged & (kept[0] > _LEAST_KEPT)
    # The barrier's central point is the answer as it is, and has no active set.
    central = jnp.array(False) if form.barrier is None else form.barrier > 0
    return Polished(jnp.where(confirmed & ~central, u + step, u), confirmed, clear | central)
