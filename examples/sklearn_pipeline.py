"""From uniforms to an exercise policy, as one scikit-learn pipeline.

The pipeline is cross-validated, fitted, saved and loaded like any other.
"""

import tempfile
from pathlib import Path

import joblib
import numpy as np
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import Pipeline

from mcstat.exercise import LongstaffSchwartz
from mcstat.generators import Sobol
from mcstat.models import GBM, PathSimulator
from mcstat.payoffs import American, Vanilla, observation_times

model = GBM(spot=36, rate=0.06, volatility=0.2)
put = American(Vanilla(strike=40, maturity=1, kind="put"), n_dates=50)
times = observation_times(put)
uniforms = Sobol().points(2**15, model.dimension(times), random_state=0)

pipeline = Pipeline(
    [
        ("paths", PathSimulator(model, times)),
        ("policy", LongstaffSchwartz(model, put, random_state=0)),
    ]
)
print("Price on each held-out fold:", cross_val_score(pipeline, uniforms, cv=4).round(3))

with tempfile.TemporaryDirectory() as folder:
    joblib.dump(pipeline.fit(uniforms), Path(folder, "put.joblib"))
    loaded = joblib.load(Path(folder, "put.joblib"))

dates = loaded.predict(uniforms[:6])
print("Exercise times of six paths:", np.where(dates >= 0, times[dates], np.nan))
print("Price on fresh paths:", loaded[-1].estimate())
print("The true price: 4.4778")
