"""Arithmetic on dense and sparse arrays, in NumPy or in JAX. It knows nothing of programs."""

from .arithmetic import ULP, norms, same_numbers, tail_count, values_at_risk, whole_tolerance
from .constants import ConstantMask, ConstantMatrix, ConstantTensor, sparse_constant
from .outliers import inner_depths, is_far_above, is_far_on_safe_side, is_huge, tail_edges
from .quadratic import convexified, cost_at, cost_sizes, quadratic_part, square_root
from .ranking import label_equal, ranks_within, smallest, smallest_values, spread_indices
from .sparse import dense, row_counts, scaled_rows, with_values
from .types import Array, Indices, Library, Matrix, Scalar, X, issparse
