"""Which regressor makes the best exercise policy?

A policy's score is the price that it earns on paths that it has not seen, so GridSearchCV can
choose among regressors as it would for any other task. LightGBM joins in if it is installed.
"""

import contextlib

from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import SplineTransformer
from sklearn.tree import DecisionTreeRegressor

from mcstat.exercise import LongstaffSchwartz, PolynomialRegressor
from mcstat.models import GBM
from mcstat.payoffs import American, Vanilla, observation_times

model = GBM(spot=36, rate=0.06, volatility=0.2)
put = American(Vanilla(strike=40, maturity=1, kind="put"), n_dates=5)
paths = model.simulate(observation_times(put), 2**14, generator="sobol", random_state=0)

trees = {"learning_rate": 0.3, "max_depth": 3}
regressors = {
    "polynomial": PolynomialRegressor(),
    "line": LinearRegression(),
    "splines": make_pipeline(SplineTransformer(), Ridge(alpha=1e-3)),
    "neighbours": KNeighborsRegressor(n_neighbors=50),
    "fully grown tree": DecisionTreeRegressor(),
    "boosted trees": HistGradientBoostingRegressor(max_iter=15, **trees),
}
with contextlib.suppress(ImportError):
    from lightgbm import LGBMRegressor

    regressors["LightGBM"] = LGBMRegressor(n_estimators=15, n_jobs=1, verbose=-1, **trees)

search = GridSearchCV(
    LongstaffSchwartz(model, put, random_state=0),
    {"regressor": list(regressors.values())},
    cv=2,
    return_train_score=True,
).fit(paths)

print(f"{'regressor':<18}{'seen paths':>12}{'unseen paths':>14}")
results = search.cv_results_
for name, seen, unseen in zip(
    regressors, results["mean_train_score"], results["mean_test_score"], strict=True
):
    print(f"{name:<18}{seen:12.3f}{unseen:14.3f}")
print(f"\nThe winner, {list(regressors)[search.best_index_]}: {search.best_estimator_.estimate()}")
print("The true price: 4.3907")
