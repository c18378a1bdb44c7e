"""Compile the kernels once. Every process of the tests that needs one would do so at the same time.

A kernel that this misses is still compiled at its first use.
"""

import warnings

import numpy as np

from cpce_flow import ConformalPCE

warnings.simplefilter("ignore")
x = np.random.default_rng(0).random((40, 3))
y = np.sin(3 * x[:, 0]) + x[:, 1] * x[:, 2]

default = ConformalPCE().fit(x, y)
default.predict_interval(x)
default.propagate(above=1)
for solver in "ols", "lars":
    for method in "jackknife+", "full-conformal":
        ConformalPCE(degree=2, solver=solver, method=method).fit(x, y).predict_interval(100 * x)
