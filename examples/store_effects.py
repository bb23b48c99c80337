"""From a long table of sales to a plot of each store's price elasticity."""

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import torch_robust as tr

rng = np.random.default_rng(0)
elasticity = np.sort(rng.normal(-1.5, 0.5, 25))
store = np.repeat(np.arange(25), rng.integers(60, 600, 25))
table = pd.DataFrame({"store": store, "price": rng.uniform(2, 5, len(store))})
table["day"] = rng.choice(["weekday", "weekend"], len(table))
demand = 900 * table.price ** elasticity[store] * np.where(table.day == "weekend", 1.4, 1)
table["sales"] = rng.gamma(20, demand / 20)
table.loc[rng.random(len(table)) < 0.05, "sales"] *= 100  # these were entered in cents

formula = "sales ~ log(price) + day"
fits = tr.fit_table(table, formula, by="store", loss="gamma")
ordinary = tr.fit_table(table, formula, by="store", loss="gamma", contamination=0)
print(fits.groups.head(), table[fits.rows.outlier].head(), sep="\n\n")

ours, theirs = (f.coefficients.query("term == 'log(price)'") for f in (fits, ordinary))
robust, plain = ((effects.estimate - elasticity).abs().mean() for effects in (ours, theirs))
print(f"\nMean error of the elasticities: plain {plain:.3f}, torch_robust {robust:.3f}")

figure = Figure(figsize=(8, 4), layout="constrained")
axes = figure.subplots()
axes.plot(theirs.store, theirs.estimate, "x", color="grey", label="plain fit")
axes.plot(elasticity, color="black", linewidth=1, label="truth")
reach = ours.upper - ours.estimate
axes.errorbar(ours.store, ours.estimate, reach, fmt="o", label="torch_robust, 95% interval")
axes.set(xlabel="store", ylabel="price elasticity")
axes.legend()
Path("output").mkdir(exist_ok=True)
figure.savefig("output/stores.png", dpi=80)
