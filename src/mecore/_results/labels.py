"""Arrays or labelled pandas objects, whichever the caller's front end promises."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from mecore._types import Floats


@dataclass(frozen=True)
class Labels:
    """Every value handed out is a copy, so that changing it leaves the result whole."""

    names: tuple[str, ...]
    use_pandas: bool

    def vector(self, values: Floats) -> Any:
        return series(values, list(self.names)) if self.use_pandas else values.copy()

    def matrix(self, values: Floats, columns: Sequence[Any]) -> Any:
        if not self.use_pandas:
            return values.copy()
        import pandas as pd

        return pd.DataFrame(values, list(self.names), list(columns), copy=True)

    def rows(self, values: Floats) -> Any:
        """With a column for each name."""
        if not self.use_pandas:
            return values.copy()
        import pandas as pd

        return pd.DataFrame(values, columns=list(self.names), copy=True)

    def frame(self, columns: Mapping[Any, Any]) -> Any:
        import pandas as pd

        return pd.DataFrame(columns, index=list(self.names), copy=True)


def series(values: Floats, index: Any) -> Any:
    import pandas as pd

    return pd.Series(values, index=index, copy=True)
