"""What CVXPY's objects need after they have been unpickled or deep-copied."""

from typing import Any

from cvxpy.lin_ops.lin_utils import ID_COUNTER


def ids_used() -> int:
    return ID_COUNTER.count


def reserve_ids(count: int) -> None:
    """Makes CVXPY give new objects ids from `count` upwards.

    CVXPY tells variables apart by id. In another process it would otherwise give new variables the
    ids of unpickled ones.
    """
    ID_COUNTER.count = max(ID_COUNTER.count, count)


def forget_compiled_forms(node: Any) -> None:
    """Deletes the canonical forms that CVXPY has cached in an expression tree.

    CVXPY gives a copy's variables new ids, but its cached forms keep the old ids, and crash it.
    """
    for name in [name for name in vars(node) if name.endswith("canonical_form")]:
        delattr(node, name)
    for argument in node.args:
        forget_compiled_forms(argument)
