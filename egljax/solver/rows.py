"""What all results share: they are pytrees of one object, or of many along the first axis."""

from collections.abc import Sequence
from typing import Self

import jax
import numpy as np

from egljax.data.foreign import Numbers


class Rows:
    """Length, indexing and joining."""

    ok: Numbers

    def __len__(self) -> int:
        if np.ndim(self.ok) == 0:
            raise TypeError("the result of one object has no length")
        return len(self.ok)

    def __bool__(self) -> bool:
        return True

    def __getitem__(self, which: int | slice | Sequence[int] | np.ndarray | None) -> Self:
        return jax.tree.map(lambda values: values[which], self)

    @classmethod
    def concatenate(cls, results: Sequence[Self]) -> Self:
        """The objects of several results, in turn."""
        rows = [result[None] if np.ndim(result.ok) == 0 else result for result in results]
        return jax.tree.map(lambda *parts: np.concatenate(parts), *rows)
