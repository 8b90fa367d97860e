"""Writes the scikit-learn classifier that test/tensor/sklearn.test.ts compiles, with its own answers.

    python scripts/models/sklearn-mlp.py test/fixtures/sklearn-mlp.json [wine | breast_cancer | digits]
"""
import json
import sys

import numpy as np
import sklearn
from sklearn import datasets
from sklearn.model_selection import train_test_split
from sklearn.neural_network import MLPClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

name = sys.argv[2] if len(sys.argv) > 2 else "wine"
x, y = getattr(datasets, f"load_{name}")(return_X_y=True)
train, test, labels, _ = train_test_split(x, y, random_state=0)
scaler, mlp = StandardScaler(), MLPClassifier((32, 16), max_iter=2000, random_state=0)
model = make_pipeline(scaler, mlp).fit(train, labels)
# Short weights keep the file small. The answers are those of the rounded model.
mlp.coefs_, mlp.intercepts_ = ([np.round(part, 5) for part in parts] for parts in (mlp.coefs_, mlp.intercepts_))

fields = {
    "source": f"MLPClassifier of scikit-learn {sklearn.__version__}, on the {name} data of the UCI Machine Learning Repository (CC BY 4.0)",
    "mean": scaler.mean_,
    "scale": scaler.scale_,
    "weights": mlp.coefs_,
    "biases": mlp.intercepts_,
    "train": train,
    "test": test,
    "probabilities": np.round(model.predict_proba(test), 8),
    "classes": model.predict(test),
}
with open(sys.argv[1], "w") as file:
    json.dump(fields, file, default=np.ndarray.tolist, separators=(",", ":"))
