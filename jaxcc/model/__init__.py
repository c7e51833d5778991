"""What the user states: chance constraints, a polyhedron and a cost, all checked."""

from .arrays import as_floats, full_precision
from .chance import ChanceConstraint, fails, most_unsafe, moving_conditions, uncertain_conditions
from .checks import InvalidValue, as_names, as_number, check_name_count, check_not_nan
from .labels import aligned
from .limits import LIMITS, condition_name, decision_name
from .modules import Module, field_of, float64_in_numpy, replaced, with_float_arrays
from .problem import Problem, checked_values, on_host, widened, with_ties_allowed
from .thinning import thinned, without_zero_A
