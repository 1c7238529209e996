"""Compiled kernels, in the build that suits this processor."""

import os
from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING

from mecore._kernels.cpu import has_avx2_and_fma

__all__ = ["INSTRUCTION_SET", "columns", "gcv", "newton", "operators", "scores", "tables"]


def _choose_instruction_set() -> str:
    requested = os.environ.get("MECORE_KERNELS") or "auto"
    if requested not in ("auto", "baseline"):
        raise ValueError(f"MECORE_KERNELS must be 'auto' or 'baseline', not {requested!r}.")
    if requested == "auto" and has_avx2_and_fma() and find_spec(f"{__name__}.avx2.scores"):
        return "avx2"
    return "baseline"


INSTRUCTION_SET = _choose_instruction_set()

if TYPE_CHECKING:
    from mecore._kernels import columns, gcv, newton, operators, scores, tables
else:
    _package = __name__ if INSTRUCTION_SET == "baseline" else f"{__name__}.{INSTRUCTION_SET}"
    columns, gcv, newton, operators, scores, tables = (
        import_module(f"{_package}.{name}") for name in __all__[1:]
    )
