"""Print the table of docs/performance.md. With no case named, redraw its plot too."""

from pathlib import Path

from common import chosen, print_table, processor

PLOT = Path(__file__).parents[1] / "docs/performance.png"
PEERS = ("scikit-learn", "glum", "statsmodels")


def draw(figures):
    from matplotlib.figure import Figure

    shown = [f for f in figures if any(peer in f.against for peer in PEERS)][::-1]
    labels = [f"{f.case}\nagainst {f.against.rpartition(',')[0]}" for f in shown]
    ax = Figure((8, 0.42 * len(shown) + 0.9), layout="constrained").subplots()
    bars = ax.barh(labels, [f.ratio for f in shown], color="0.55")
    ax.bar_label(bars, fmt="%.2f", padding=3, bbox={"color": "white", "pad": 1})
    ax.axvline(1, color="black", linewidth=1, zorder=0)
    ax.set_xlabel("time of the corrected fit over that of the peer's uncorrected fit")
    ax.tick_params(axis="y", labelsize=8)
    ax.spines[["top", "right"]].set_visible(False)
    ax.margins(x=0.1, y=0.01)
    ax.figure.savefig(PLOT, dpi=90)


def main():
    # Imported here, so that worker processes do not load every peer.
    import speed_kernels
    import speed_large
    import speed_methods
    import speed_recs
    from threadpoolctl import threadpool_limits

    from mecore._kernels import INSTRUCTION_SET

    cases = speed_recs.CASES | speed_methods.CASES | speed_large.CASES | speed_kernels.CASES
    names, figures = chosen(cases, __doc__), []

    def rows():
        for name in names:
            for figure in cases[name]():
                figures.append(figure)
                yield figure.cells()

    print(f"{processor()}, {INSTRUCTION_SET} kernels\n")
    with threadpool_limits(1):
        print_table(["case", "mecore", "against", "ratio", "target", ""], rows())
    if len(names) == len(cases):
        draw(figures)


if __name__ == "__main__":
    main()
