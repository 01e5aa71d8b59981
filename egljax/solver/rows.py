"""What all results share: they are pytrees of one object, or of many along the first axis."""

from collections.abc import Sequence
from typing import Any, Self

import jax
import numpy as np


class Rows:
    """Length, indexing and joining."""

    ok: Any

    def __len__(self) -> int:
        if np.ndim(self.ok) == 0:
            raise TypeError("the result of one object has no length")
        return len(self.ok)

    def __bool__(self) -> bool:
        return True

    def __getitem__(self, which: Any) -> Self:
        return jax.tree.map(lambda values: values[which], self)

    @classmethod
    def concatenate(cls, results: Sequence[Self]) -> Self:
        """The objects of several results, in turn."""
        rows = [result[None] if np.ndim(result.ok) == 0 else result for result in results]
        return jax.tree.map(lambda *parts: np.concatenate(parts), *rows)
