"""Time and memory of corrected fits, with standard errors, against peers' uncorrected fits."""

import tracemalloc
from functools import partial

import numpy as np
import statsmodels.api as sm
from common import chosen, logistic_data, print_table, processor, time_in_turn, verdict
from sklearn.linear_model import LogisticRegression
from threadpoolctl import threadpool_limits

import mecore as me
from mecore._kernels import INSTRUCTION_SET


def recs(y, X, sd=0.5, n_noisy=1, threads=1):
    errors = {column: me.Additive(sd=sd) for column in range(n_noisy)}
    result = me.fit_arrays(y, X, family="binomial", errors=errors, threads=threads)
    return result.params, result.bse


def at_most(title, ours, peer, peer_name, limit, rounds):
    mine, theirs = time_in_turn(ours, peer, rounds=rounds)
    ratio = mine / theirs
    times = f"{1e3 * mine:,.1f} ms", f"{peer_name}, {1e3 * theirs:,.1f} ms"
    return title, *times, f"{ratio:.2f}", f"at most {limit}", verdict(ratio <= limit)


def against_scikit_learn(title, limit, sd=0.5, n_noisy=1):
    y, X = logistic_data(1_000_000, sd, n_noisy)
    peer = LogisticRegression(solver="newton-cholesky", C=np.inf)
    ours = partial(recs, y, X, sd, n_noisy)
    return at_most(title, ours, partial(peer.fit, X, y), "scikit-learn", limit, rounds=7)


def known_sd():
    return against_scikit_learn("n = 1,000,000, known SD", 1.5)


def sd_per_row():
    sd = np.random.default_rng(1).uniform(0.3, 0.7, 1_000_000)
    return against_scikit_learn("the same with an SD per row", 10, sd)


def small():
    y, X = logistic_data(200)
    with_ones = sm.add_constant(X)

    def peer():
        return sm.Logit(y, with_ones).fit(disp=False).bse

    return at_most("n = 200", partial(recs, y, X), peer, "statsmodels", 2, rounds=1000)


def two_threads():
    y, X = logistic_data(4_000_000)
    calls = [partial(recs, y, X, threads=threads) for threads in (1, 2)]
    one, two = time_in_turn(*calls, rounds=5)
    same_bits = np.array_equal(calls[0](), calls[1]())
    times = f"{1e3 * two:,.0f} ms", f"one thread, {1e3 * one:,.0f} ms"
    met = verdict(one / two >= 1.6 and same_bits)
    return "two threads, n = 4,000,000", *times, f"{one / two:.2f}", "at least 1.6, same bits", met


def memory():
    y, X = logistic_data(10_000_000)
    tracemalloc.start()  # NumPy and the kernels both allocate where it can see
    recs(y, X)
    peak, size = tracemalloc.get_traced_memory()[1], y.nbytes + X.nbytes
    tracemalloc.stop()
    sizes = f"{peak / 1e6:.1f} MB", f"the input, {size / 1e6:.0f} MB"
    ratio = peak / size
    return "extra memory, n = 10,000,000", *sizes, f"{ratio:.2f}", "at most 1", verdict(ratio <= 1)


CASES = {case.__name__: case for case in (known_sd, sd_per_row, small, two_threads, memory)}

if __name__ == "__main__":
    names = chosen(CASES, __doc__)
    print(f"{processor()}, {INSTRUCTION_SET} kernels\n")
    with threadpool_limits(1):
        header = ["case", "mecore", "against", "ratio", "target", ""]
        print_table(header, (CASES[name]() for name in names))
