"""Which axis of each array holds the rows, and which operations keep rows apart."""

import math
from typing import NamedTuple

from jaxlik._engine.compiler.derivatives.relevance import is_pointwise
from jaxlik._engine.compiler.program import MOVES, Operation, Program, Slot

REDUCTIONS = {
    "reduce_sum": "add",
    "reduce_max": "max",
    "reduce_min": "min",
    "reduce_and": "bitwise_and",
    "reduce_or": "bitwise_or",
}


def keeps_elements_apart(op: Operation, program: Program) -> bool:
    """`is_pointwise`, also once a model's rules have been read and its functions replaced."""
    if op.name in ("call", "with_jvp", "with_vjp"):
        op = op._replace(name="custom_jvp_call")
    return op.name.startswith("better_") or is_pointwise(op, program)


class Rows(NamedTuple):
    """The rows of a program are whichever axis has this length."""

    length: int
    program: Program

    def axis(self, slot: Slot) -> int | None:
        shape = self.program.shape(slot)
        return shape.index(self.length) if self.length in shape else None

    def axis_in(self, slot: Slot) -> bool:
        return self.axis(slot) is not None

    def within(self, slot: Slot) -> tuple[int, ...]:
        """The shape, with 1 for the rows."""
        return tuple(1 if size == self.length else size for size in self.program.shape(slot))

    def touches(self, op: Operation) -> bool:
        return any(map(self.axis_in, op.inputs + op.outputs))

    def is_plain(self, op: Operation) -> bool:
        """No array has two axes that might be the rows."""
        slots = (*op.inputs, *op.outputs)
        return all(self.program.shape(slot).count(self.length) <= 1 for slot in slots)

    def _moves_within(self, op: Operation) -> bool:
        first, params = op.inputs[0], op.params
        axis, after = self.axis(first), self.axis(op.outputs[0])
        if op.name == "broadcast_in_dim":
            return True
        if axis is None or after is None or not all(map(self.axis_in, op.inputs + op.outputs)):
            return False
        if op.name == "reshape":
            before = math.prod(self.program.shape(first)[:axis])
            same = before == math.prod(self.program.shape(op.outputs[0])[:after])
            return same and params["dimensions"] is None
        if op.name == "rev":
            return axis not in params["dimensions"]
        if op.name in ("concatenate", "split"):
            return axis == after != params.get("dimension", params.get("axis"))
        return op.name != "slice" or axis == after

    def _picks_within(self, op: Operation) -> bool:
        """Each row's own indices pick from a table without rows, or from that same row."""
        numbers, (table, index) = op.params["dimension_numbers"], map(self.axis, op.inputs)
        if index is None or index == len(self.program.shape(op.inputs[1])) - 1:
            return False
        pairs = zip(numbers.operand_batching_dims, numbers.start_indices_batching_dims, strict=True)
        return table is None or (table, index) in pairs

    def is_local(self, op: Operation) -> bool:
        """Whether each row of the results depends on that row alone of the operands."""
        if op.effectful or not self.is_plain(op) or not all(map(self.axis_in, op.outputs)):
            return False
        if op.name in MOVES:
            return self._moves_within(op)
        if op.name == "gather":
            return self._picks_within(op)
        if op.name == "pad":
            axis = self.axis(op.inputs[0])
            return axis is not None and not any(op.params["padding_config"][axis])
        if op.name == "dot_general":
            summed = op.params["dimension_numbers"][0]
            return all(self.axis(slot) not in summed[i] for i, slot in enumerate(op.inputs))
        if op.name in ("cumsum", "cumprod", "cumlogsumexp"):
            return op.params["axis"] != self.axis(op.inputs[0])
        plain = op.name in (*REDUCTIONS, "iota", "optimization_barrier")
        return plain or keeps_elements_apart(op, self.program)

    def gathering(self, op: Operation) -> str | None:
        """If the operation reduces the rows, the function of `lax` that joins two parts of it."""
        if (
            op.effectful
            or op.verbatim
            or not self.is_plain(op)
            or any(map(self.axis_in, op.outputs))
        ):
            return None
        if op.name == "scatter-add":
            own, index, updates = map(self.axis, op.inputs)
            last = len(self.program.shape(op.inputs[1])) - 1
            return (
                "add" if own is None and index not in (None, last) and updates is not None else None
            )
        return "add" if op.name == "dot_general" or is_sums(op) else REDUCTIONS.get(op.name)


def is_sums(op: Operation) -> bool:
    """Whether it is one loop for many sums, as `sums` makes."""
    if op.name != "reduce" or "jaxpr" not in op.params:
        return False
    steps = getattr(op.params["jaxpr"], "jaxpr", op.params["jaxpr"])
    if any(total.aval.dtype != float for total in steps.outvars):
        return False
    pairs = list(zip(steps.invars, steps.invars[len(op.outputs) :], strict=False))
    adds = [tuple(step.invars) for step in steps.eqns if step.primitive.name == "add"]
    return adds == pairs and steps.outvars == [step.outvars[0] for step in steps.eqns]
