"""What a function other than the joint density finds in place of a latent variable."""

from typing import Any, NoReturn

import jax
import numpy as np


class Withheld:
    """It has a shape, but any use of its values raises."""

    def __init__(self, name: str, like: np.ndarray) -> None:
        self.name, self.shape, self.ndim, self.size = name, like.shape, like.ndim, like.size

    def __len__(self) -> int:
        return self.shape[0]

    def refuse(self, *args: Any, **options: Any) -> NoReturn:
        raise ValueError(
            f"{self.name!r} is integrated out, so only loglik has its values. In simulate, draw "
            "new ones; for quantities that depend on them, use fit.modes(function)."
        )

    T = dtype = property(refuse)
    __array__ = __getitem__ = __iter__ = __neg__ = __pow__ = refuse
    __add__ = __sub__ = __mul__ = __truediv__ = __matmul__ = refuse
    __radd__ = __rsub__ = __rmul__ = __rtruediv__ = __rmatmul__ = refuse
    mean = sum = std = var = reshape = ravel = refuse


# So that any function of JAX's raises the same error.
jax.tree_util.register_pytree_node(Withheld, Withheld.refuse, Withheld.refuse)
