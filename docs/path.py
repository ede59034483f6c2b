"""Draws path.png, the picture in the README: `python docs/path.py`."""

import pathlib

import matplotlib.pyplot as plt
from sklearn.datasets import load_diabetes

import jaxpath as jp

X, y = load_diabetes(return_X_y=True, as_frame=True)
path = jp.fit_path(X / X.std(ddof=0), y, solver=jp.PredictorCorrector())

figure, ax = plt.subplots(figsize=(7.5, 4), layout="constrained")
ax.spines[["top", "right"]].set_visible(False)
path.plot(ax, x="norm", knots=True)
ax.set(title="The lasso path of the diabetes data", xlabel="sum of the absolute coefficients")
figure.savefig(pathlib.Path(__file__).with_suffix(".png"), dpi=110)
