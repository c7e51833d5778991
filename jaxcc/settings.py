"""The three kinds of setting, and the settings that several folders share.

Any other setting stands in the module that uses it. Its annotation says what it can change:

- A `Tolerance` decides what jaxcc calls true, such as `optimal` or `infeasible`.
- A `Search` setting decides where a search goes and when it stops. So it can change the decision
  and the bound of "auto", of tuning and of `SlopesLayer`, but never whether they are valid.
- A `Speed` setting changes how a convex program is solved, and never its optimal value. Searches
  stop after so much counted work, so it can still change how far they get.

"In units" means relative to the typical size of the row or column; see `program/units.py`.
`benchmarks/heuristics.py` measures the effect of turning off each heuristic.
"""

from typing import Annotated, TypeVar

_Value = TypeVar("_Value")
Tolerance = Annotated[_Value, "tolerance"]
Search = Annotated[_Value, "search"]
Speed = Annotated[_Value, "speed"]

OPTIMAL: Tolerance[float] = 1e-6
"""The status `optimal` means a relative gap of at most this. A computed limit that is padded
against a solver's error is padded by this share too."""
GAP: Tolerance[float] = 1e-7
"""The relative gap at which a convex optimum is accepted, and at which branching and bisection
stop. It is below `OPTIMAL`, to leave room for the cost of backing off to a certified decision."""
FEASIBLE: Tolerance[float] = 1e-8
"""A decision or an optimum may break a row by this share of the size of the row's terms, since
solvers' answers do."""
RESOLUTION: Tolerance[float] = 1e-9
"""The least relative difference that the simplex method resolves. Two costs, prices or distances
that differ by less count as equal."""
FAINT: Tolerance[float] = 1e-10
"""In units, an amount that is below what solvers resolve, and still well above rounding."""
FINE: Tolerance[float] = 1e-11
"""The relative accuracy of our own loops, such as row generation. It is this fine so that finite
differences of their results are accurate."""
ROUNDING_ONLY: Tolerance[float] = 1e-13
"""A proof, such as a lower bound, a Farkas certificate or a ray, may miss its conditions by this
share of the size of its terms. That allows for rounding error alone."""
DUST: Tolerance[float] = 1e-7
"""In units, the noise on a solver's solution. An entry this near to a bound or to zero may be taken
to be exactly there."""
NOISE: Tolerance[float] = 1e-4
"""The relative noise of a float32 solver, or of data that was typed with few digits."""
ROUGH: Search[float] = 1e-3
"""The relative accuracy of an answer that only guides a search: three digits."""
COARSE: Search[float] = 1e-2
"""The relative accuracy of an answer for which two digits will do."""
SMALL_SHARE: Tolerance[float] = 1e-3
"""A size that serves as a unit is raised to at least this share of the sizes that it is used with,
so that a tiny size does not set the scale."""
LEEWAY: Tolerance[int] = 100
"""A number within this factor of its unit is of ordinary size."""
DWARFING: Tolerance[float] = 1e5
"""If one term is this many times another, the smaller is lost in a solver's tolerance."""
WIDEST: Tolerance[float] = 1e6
"""The largest number, in units, that a solver works with reliably."""
ENDLESS: Tolerance[float] = 1e12
"""In units, a cost that falls this far, or a radius that grows this far, is taken as unbounded."""
GROWTH: Search[int] = 4
"""The factor by which a step or a limit grows when it has proved too small."""
TRIES: Search[int] = 4
"""How often a cheap remedy is repeated before it is given up."""
CACHE_CHUNK: Speed[int] = 2**18
"""How many numbers fit in a core's cache. BLAS runs a product of this size on one thread."""
MEMORY_CHUNK: Speed[int] = 2**24
"""The most numbers that a pass over the samples allocates at a time."""
THREADS_FROM: Speed[int] = 2**22
"""A pass over fewer numbers than this runs on one thread, since waking others would cost more."""
PROBES: Search[int] = 64
"""The number of samples from which a typical size is estimated."""
QUANTILE_PROBES: Speed[int] = 4096
"""The number of samples from which a quantile is estimated."""
SHORT_WORK: Search[float] = 40
"""The counted work of a brief search, such as that in each fold of a cross-validation."""
START_WORK: Search[float] = 150
"""The counted work for finding one start of a local search."""
MEDIUM_WORK: Search[float] = 500
"""The counted work of one turn of a longer search. A single solve that takes more counts as
long."""
LONG_WORK: Search[float] = 2500
"""The counted work of a whole local search, or of a bound: a few seconds."""
LONGEST_WORK: Search[float] = 20_000
"""The counted work of a bound that "exact" waits for, if there is no time limit."""
ROWS_PER_UNSAFE: Search[int] = 8
"""A bound on the rows nearest to failing keeps about so many for each sample that may be unsafe."""
PROVED_GAP: Search[float] = 2e-5
"""A search stops raising its bound at this relative gap, unless the user gave another."""
