"""The lasso path of the diabetes data that scikit-learn ships, with its certificate."""

from sklearn.datasets import load_diabetes

import jaxpath as jp

data = load_diabetes(scaled=False)
path = jp.fit_path(data.data, data.target)
print(path)
print(f"\nEvery objective is within {path.gap.max():.1e} of its optimum.")
entering = (data.feature_names[feature] for _, feature, kind in path.events if kind == "enter")
print("Features in order of entry:", ", ".join(dict.fromkeys(entering)))
