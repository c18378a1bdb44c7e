"""Does coverage hold far from the runs? An analysis with xarray and matplotlib alone.

    python workflows/analysis.py paper.zarr analysis.png

The guarantees are about the average over all new points. This splits the points into fifths by
their distance to the nearest run, and finds the coverage in each.
"""

import sys

import matplotlib.pyplot as plt
import xarray as xr

if len(sys.argv) != 3:
    sys.exit("Usage: python analysis.py STORE FIGURE.png")
store, picture = sys.argv[1:]

# A store is a tree with a node for each case. Nothing is read until it is needed.
tree = xr.open_datatree(store, engine="zarr", chunks={})

coverages = {}
for name, node in tree.children.items():
    # Only replications with `done` hold results. The first hundred are plenty here.
    case = node.to_dataset()
    case = case.isel(replication=case.done.values.nonzero()[0][:100])
    if "lower" not in case or not case.sizes["replication"]:
        print(f"{name} has no bounds, so it is left out.", file=sys.stderr)
        continue

    # The dimension `method` needs a dictionary, as in case.sel({"method": "jackknife+"}),
    # because `sel` has an argument of that name.
    case = case.sel(level=0.9, method="nearest")
    covered = (case.lower <= case.truth) & (case.truth <= case.upper)

    distance = case.nearest_distance.compute()
    edges = distance.quantile([0.2, 0.4, 0.6, 0.8])
    fifth = (1 + (distance > edges).sum("quantile")).rename("fifth")
    coverages[name] = covered.compute().groupby(fifth).mean().transpose("method", "fifth")
    print(f"{name}, level {case.level.item()}\n{coverages[name].to_pandas().round(3)}\n")

if not coverages:
    sys.exit("No case has finished replications with their bounds.")

figure, axes = plt.subplots(
    len(coverages), figsize=(7, 2.4 * len(coverages)), squeeze=False, layout="constrained"
)
for panel, (name, coverage) in zip(axes.flat, coverages.items(), strict=True):
    panel.axhline(coverage.level.item(), color="grey", linestyle="--", label="target")
    for line in coverage:
        panel.plot(line.fifth, line, marker="o", label=line.method.item())
    panel.set(title=name, ylabel="Coverage", xticks=coverage.fifth)
    panel.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False, fontsize=8)
panel.set_xlabel("Fifth of the points, from nearest to a run to farthest")
figure.savefig(picture, dpi=150)
