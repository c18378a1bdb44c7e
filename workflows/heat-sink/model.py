"""The temperature of a chip under a heat sink of pin fins, cooled by a stream of air."""

import numpy as np

AIR_CONDUCTIVITY = 0.027  # W/(m K)
AIR_VISCOSITY = 1.7e-5  # m²/s
AIR_PRANDTL = 0.71


def temperature(x, pins=64, ambient=25.0):
    """In °C, for each row of `x`. Its columns are the inputs, in the order of inputs.toml."""
    power, air_speed, diameter, length, conductivity, contact = x.T
    diameter, length = diameter / 1000, length / 1000

    # Hilpert's correlation for a cylinder in cross flow.
    reynolds = air_speed * diameter / AIR_VISCOSITY
    nusselt = 0.683 * reynolds**0.466 * AIR_PRANDTL ** (1 / 3)
    film = nusselt * AIR_CONDUCTIVITY / diameter

    # One fin. Lengthening it by a quarter of its diameter accounts for its tip.
    decay = np.sqrt(4 * film / (conductivity * diameter))
    section = np.pi * diameter**2 / 4
    conductance = conductivity * section * decay * np.tanh(decay * (length + diameter / 4))

    return ambient + power * (contact + 1 / (pins * conductance))
