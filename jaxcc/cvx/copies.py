"""What CVXPY's objects need after they have been unpickled or deep-copied."""

from typing import Any

from cvxpy.lin_ops.lin_utils import ID_COUNTER


def ids_used() -> int:
    return ID_COUNTER.count


def reserve_ids(count: int) -> None:
    """CVXPY tells variables apart by number, and in another process would reuse unpickled ones'."""
    ID_COUNTER.count = max(ID_COUNTER.count, count)


def forget_compiled_forms(node: Any) -> None:
    """CVXPY numbers a copy's variables anew, but keeps forms with the old numbers, and crashes."""
    for name in [name for name in vars(node) if name.endswith("canonical_form")]:
        delattr(node, name)
    for argument in node.args:
        forget_compiled_forms(argument)
