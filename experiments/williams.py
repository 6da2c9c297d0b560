"""Williams designs: the examples of the PASS documentation, and the formula against simulation."""

from experiments.tables import show
from jaxlik.designs import williams


def main():
    first = williams.plan(3, margin=0.1, sd=1, bonferroni=True, n=range(50, 301, 50), dropout=0.2)
    show(
        "Example 1",
        first[["n", "power", "enrolled"]].assign(printed_enrolled=[63, 125, 188, 250, 313, 375]),
    )
    settings = {"margin": 0.3, "difference": 0.2, "sd": 0.75}
    second = williams.plan(3, **settings, n=[57, 58, 80])
    show("Example 2", second[["n", "power"]].assign(printed=[0.794152, 0.800231, 0.89908]))
    small = williams.simulated_power(williams.plan(3, margin=0.3, sd=0.6, n=[2, 4, 6, 8, 12, 20]))
    show(
        "Small trials: margins ±0.3, SD 0.6",
        small[["n", "power", "simulated_power", "simulated_power_mcse"]],
    )


if __name__ == "__main__":
    main()
