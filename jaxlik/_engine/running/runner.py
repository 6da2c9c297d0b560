"""What `stages` and all later inference ask of whatever runs a batch."""

import abc
from collections.abc import Callable
from typing import Self, TypeAlias, TypeVar

import jax
import numpy as np

from jaxlik._engine.arrays import Tree
from jaxlik._engine.compiler.problem import Problem, Task
from jaxlik._engine.model.cases import Case
from jaxlik._engine.solvers.outcome import Outcome

T = TypeVar("T")

Rows: TypeAlias = slice | np.ndarray


class Runner(abc.ABC):
    """Applies a function to replicates of a batched case, and gives NumPy arrays, a row for each.

    The function takes one row of each of `own`, then `common` whole. With `rows` it is applied to
    those alone, and its results are written to the same rows of `into`.
    """

    narrow = 1  # the replicates that `each` takes in step

    def __init__(self, problem: Problem, case: Case) -> None:
        self.problem, self.case, self.size = problem, case, len(case.start)
        self.watch: Callable[[Outcome], None] | None = None  # sees each part of a solver's results

    @abc.abstractmethod
    def each(
        self,
        task: Task,
        function: Callable[..., T],
        *own: Tree,
        common: tuple[Tree, ...] = (),
        rows: np.ndarray | None = None,
        into: T | None = None,
    ) -> T:
        """`function(evaluator, *own, *common)` for one replicate at a time."""

    @abc.abstractmethod
    def in_lanes(
        self,
        task: Task,
        function: Callable[..., T],
        *own: Tree,
        common: tuple[Tree, ...] = (),
        rows: np.ndarray | None = None,
        into: T | None = None,
        start: np.ndarray | None = None,
    ) -> T:
        """`function(lanes, *own, *common)` on arrays with the replicates last, from `start`."""

    def like(self, problem: Problem, case: Case) -> Self:
        """For another form of the problem, or other replicates."""
        raise NotImplementedError

    def origins(self) -> np.ndarray:
        """Where each replicate's search begins."""
        return self.each("the start", lambda one: one.origin())

    def patience(self, count: int) -> int:
        """How many slow lanes a block may leave for a later pass, out of `count` replicates."""
        return 0

    def blank(self, like: T) -> T:
        """Room for results whose rows are like those given."""
        return jax.tree.map(lambda x: np.zeros((self.size, *x.shape[1:]), x.dtype), like)

    def store(self, into: T, rows: Rows, found: T) -> T:
        parts: Tree = found if type(found) is tuple else [found]  # Newton's adds its progress
        if self.watch and isinstance(parts[0], Outcome):
            self.watch(parts[0])
        for target, part in zip(jax.tree.leaves(into), jax.tree.leaves(found), strict=True):
            target[rows] = part
        return into
