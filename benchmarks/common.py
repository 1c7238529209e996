"""Timing, data and printing that the benchmarks share."""

import argparse
import platform
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from statistics import median
from typing import NamedTuple

import numpy as np
from scipy.special import expit


def time_in_turn(*calls: Callable[[], object], rounds: int) -> list[float]:
    """Median seconds of each call. Taking turns gives them the same load on the machine."""
    seconds = np.empty((len(calls), rounds + 1))
    for turn in range(rounds + 1):
        for index, call in enumerate(calls):
            start = time.perf_counter()
            call()
            seconds[index, turn] = time.perf_counter() - start
    return [median(row[1:]) for row in seconds]  # the first turn warms the caches


class Figure(NamedTuple):
    """One line of the speed table."""

    case: str
    ours: str
    against: str
    ratio: float | None
    target: str = ""
    met: bool | None = None

    def cells(self) -> list[str]:
        ratio = "" if self.ratio is None else f"{self.ratio:.3g}"
        return [*self[:3], ratio, self.target, "" if self.met is None else verdict(self.met)]


def duration(seconds: float) -> str:
    return f"{seconds:.3g} s" if seconds >= 0.9995 else f"{1e3 * seconds:.3g} ms"


def at_most(case: str, ours, peer, peer_name: str, limit: float | None, rounds: int) -> Figure:
    mine, theirs = time_in_turn(ours, peer, rounds=rounds)
    figure = Figure(case, duration(mine), f"{peer_name}, {duration(theirs)}", mine / theirs)
    if limit is None:
        return figure
    return figure._replace(target=f"at most {limit}", met=mine / theirs <= limit)


def logistic_data(n: int, sd=0.5, n_noisy: int = 1, seed: int = 0):
    """Three standard normal covariates, of which the first ``n_noisy`` are measured with error."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, 3))
    y = (rng.random(n) < expit(X @ [1, 0.5, -0.5] - 0.5)).astype(float)
    for column in range(n_noisy):
        X[:, column] += sd * rng.normal(size=n)
    return y, X


def chosen(cases: Mapping[str, object], description: str) -> list[str]:
    """The cases named on the command line, or all of them."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("cases", nargs="*", help=f"any of: {', '.join(cases)}")
    names = parser.parse_args().cases or list(cases)
    if unknown := [name for name in names if name not in cases]:
        parser.error(f"unknown cases {unknown}")
    return names


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    print("| " + " | ".join(header) + " |\n|" + "---|" * len(header), flush=True)
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)


def verdict(met: bool) -> str:
    return "met" if met else "MISSED"


def processor() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = (line.split(":")[1].strip() for line in lines if line.startswith("model name"))
    return next(names, platform.processor())
