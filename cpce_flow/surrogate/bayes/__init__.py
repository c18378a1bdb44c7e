"""The Bayesian solvers: sparse Bayesian learning, and the Gaussian processes that go with it."""
