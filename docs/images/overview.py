"""Draws the README's picture: `python docs/images/overview.py`."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import jaxrare as jr
from jaxrare.examples import FOLDER

tree, year = jr.load(FOLDER / "plant.dft"), jr.Reach("failed", within=8760)
times, repairs = np.geomspace(1, 8760, 12), {"MainPump.repair": [0.025, 0.25]}

figure = Figure(figsize=(13, 3.6), layout="constrained")
left, middle, right = figure.subplots(1, 3)
jr.plots.curve(jr.curve(tree, year, within=times, params=repairs), ax=left)
left.set_title("Chance of overheating", loc="left", size="medium", weight="bold")
left.set(xlabel="hours", ylabel="unreliability")
jr.plots.modes(jr.explain(tree, year, seed=0), ax=middle)
jr.plots.sensitivities(jr.estimate(tree, year, gradient=True), tree, ax=right)
figure.savefig(Path(__file__).with_suffix(".png"), dpi=110)
