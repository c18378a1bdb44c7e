"""Input laws, bases, sampling designs and solvers: arrays in, arrays out."""
