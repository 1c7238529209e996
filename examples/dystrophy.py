"""Classify carriers of muscular dystrophy as if four markers had been measured without error.

This is the example of Freedman et al. (2004), on the data of Andrews and Herzberg (1985). Save
`dystrophy` from the R package ipred as a CSV with the columns ck, h, pk, ld and carrier (0 or 1):

    python examples/dystrophy.py path/to/dmd.csv

Reconstructed values contain the outcome. The counts of errors describe a world without measurement
error, and not how well a new, noisy sample can be classified.
"""

import argparse

import numpy as np
import pandas as pd
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.tree import DecisionTreeClassifier

import mecore as me

ERROR_SHARE = 0.35  # of each marker's variance within a class


def analyse(data):
    data = data.dropna(subset=["ck", "h", "pk", "ld"])
    markers = pd.DataFrame(
        {"ck": 1 / data.ck, "h": data.h**2, "pk": np.log10(data.pk), "ld": np.log10(data.ld)}
    )
    variances = ERROR_SHARE * markers.groupby(data.carrier).transform("var")
    reconstructed = me.reconstruct(
        markers.assign(carrier=data.carrier),
        {name: me.Additive(variance=variances[name]) for name in markers},
        outcome="carrier",
        covariance="per_class",
    )
    tables = {"measured": markers, "reconstructed": reconstructed}
    return {name: classify(table, data.carrier) for name, table in tables.items()}


def classify(markers, carrier):
    """The discriminant function, its errors in each class, the tree's errors and its root."""
    linear = LinearDiscriminantAnalysis(priors=[0.5, 0.5]).fit(markers, carrier)
    tree = DecisionTreeClassifier(max_leaf_nodes=5, min_samples_leaf=5, random_state=0)
    tree.fit(markers, carrier)

    def errors(model):
        return tuple((model.predict(markers) != carrier).groupby(carrier).sum().tolist())

    # On the published scale: positive for noncarriers, with divisor n - 2 in the covariance.
    within = markers.to_numpy() - linear.means_[carrier]
    slopes = np.linalg.solve(np.cov(within.T, ddof=2), linear.means_[0] - linear.means_[1])
    coefficients = np.append(-linear.means_.mean(axis=0) @ slopes, slopes)
    return coefficients, errors(linear), errors(tree), markers.columns[tree.tree_.feature[0]]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("path", help="the CSV file")
    for name, (coefficients, linear, tree, root) in analyse(
        pd.read_csv(parser.parse_args().path)
    ).items():
        print(f"{name}\n  discriminant:", *(f"{value:.5g}" for value in coefficients))
        print(
            f"  wrong among (noncarriers, carriers): {linear}; by a tree rooted at {root}: {tree}"
        )
