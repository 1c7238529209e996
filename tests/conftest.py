import gc
import os
from importlib import import_module
from pathlib import Path

import pandas as pd
import pytest

from mecore._kernels import INSTRUCTION_SET

os.environ["MPLBACKEND"] = "agg"

# Public data sets under other people's licences. They are not part of the project.
OUTSIDE_DATA = Path(os.environ.get("MECORE_TEST_DATA", Path(__file__).parents[2] / "shared/data"))


@pytest.fixture
def outside_data():
    def read(name):
        if not (OUTSIDE_DATA / name).exists():
            pytest.skip(f"{name} is not in {OUTSIDE_DATA}; set MECORE_TEST_DATA to its folder")
        return pd.read_csv(OUTSIDE_DATA / name)

    return read


@pytest.fixture
def sample():
    return pd.read_csv(Path(__file__).parent / "reference/recs_sample.csv")


@pytest.fixture(params=sorted({"baseline", INSTRUCTION_SET}))
def kernels(request):
    """Finds a kernel module by name, in each build that this machine can run."""
    build = "" if request.param == "baseline" else f".{request.param}"
    return lambda name: import_module(f"mecore._kernels{build}.{name}")


def pytest_collection_finish():
    # Every full collection would otherwise walk the objects of all the imported libraries.
    gc.freeze()
