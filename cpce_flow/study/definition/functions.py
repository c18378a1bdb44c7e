"""The standard test functions that a study can name as its model."""

import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import stats

Parameters = Mapping[str, float]
Inputs = dict[str, Any]


@dataclass(frozen=True)
class Function:
    """A formula with its inputs' distributions. `parameters` holds each constant's default."""

    formula: Callable[[np.ndarray, Parameters], np.ndarray]
    distributions: Callable[[Parameters], Inputs]
    parameters: Parameters = field(default_factory=dict)

    def __post_init__(self) -> None:
        object.__setattr__(self, "parameters", {"noise": 0.0, **self.parameters})

    def inputs(self, parameters: Parameters) -> Inputs:
        """The frozen scipy distribution of each input, by name and in column order."""
        return self.distributions({**self.parameters, **parameters})

    def evaluate(self, x: np.ndarray, parameters: Parameters) -> np.ndarray:
        """The output, without noise, at each row of `x`."""
        return self.formula(np.asarray(x, dtype=float), {**self.parameters, **parameters})

    def noise(self, parameters: Parameters) -> float:
        """The standard deviation of the Gaussian noise that a study adds to the output."""
        return float({**self.parameters, **parameters}["noise"])


def _uniform(**ranges: tuple[float, float]) -> Inputs:
    return {name: stats.uniform(low, high - low) for name, (low, high) in ranges.items()}


def _normal(**moments: tuple[float, float]) -> Inputs:
    return {name: stats.norm(mean, std) for name, (mean, std) in moments.items()}


def _cube(n_inputs: int, low: float = 0.0, high: float = 1.0, prefix: str = "x") -> Inputs:
    return _uniform(**{f"{prefix}{i + 1}": (low, high) for i in range(n_inputs)})


def _ishigami(x: np.ndarray, p: Parameters) -> np.ndarray:
    x1, x2, x3 = x.T
    return np.sin(x1) * (1 + p["b"] * x3**4) + p["a"] * np.sin(x2) ** 2


def _borehole(x: np.ndarray, _: Parameters) -> np.ndarray:
    r_w, r, t_u, h_u, t_l, h_l, length, k_w = x.T
    log_ratio = np.log(r / r_w)
    resistance = log_ratio * (1 + t_u / t_l) + 2 * length * t_u / (r_w**2 * k_w)
    return 2 * np.pi * t_u * (h_u - h_l) / resistance


def _borehole_inputs(p: Parameters) -> Inputs:
    return {
        "r_w": stats.norm(0.10, 0.0161812),
        "r": stats.lognorm(1.0056, scale=np.exp(7.71)),
        **_uniform(
            T_u=(63_070, 115_600),
            H_u=(990, p["H_u_max"]),
            T_l=(63.1, 116),
            H_l=(700, 820),
            L=(1120, 1680),
            K_w=(p["K_w_min"], 12_045),
        ),
    }


def _truss_forces() -> tuple[np.ndarray, np.ndarray]:
    """Bar forces (23 bars, 7 unit loads) and bar lengths of a simply supported Warren truss.

    The 13 joints zigzag along a span of 24 m and a height of 2 m. The first 11 bars are the
    chords. The loads act downwards: on each of the six upper joints, then at midspan.
    """
    joints = np.array([(2.0 * i, 2.0 * (i % 2)) for i in range(13)])
    bars = [(i, i + 2) for i in range(11)] + [(i, i + 1) for i in range(12)]
    spans = np.array([joints[end] - joints[start] for start, end in bars])
    lengths = np.linalg.norm(spans, axis=1)
    balance = np.zeros((13, 2, 23))
    for bar, (start, end) in enumerate(bars):
        balance[start, :, bar] = spans[bar] / lengths[bar]
        balance[end, :, bar] = -spans[bar] / lengths[bar]
    loads = np.zeros((13, 2, 7))
    loads[[1, 3, 5, 7, 9, 11, 6], 1, range(7)] = 1.0
    free = np.ones((13, 2), dtype=bool)
    free[0], free[12, 1] = False, False
    return np.linalg.solve(balance[free], loads[free]), lengths


def _truss(x: np.ndarray, _: Parameters) -> np.ndarray:
    """The vertical displacement at midspan, by virtual work."""
    forces, lengths = _truss_forces()
    work = forces[:, :6] * (forces[:, 6] * lengths)[:, None]
    e1, e2, a1, a2 = x[:, :4].T
    chords, diagonals = x[:, 4:] @ work[:11].sum(axis=0), x[:, 4:] @ work[11:].sum(axis=0)
    return -(chords / (e1 * a1) + diagonals / (e2 * a2))


def _truss_inputs(_: Parameters) -> Inputs:
    log_std = np.sqrt(np.log1p(0.1**2))
    means = {"E1": 2.1e11, "E2": 2.1e11, "A1": 2e-3, "A2": 1e-3}
    spread = 7.5e3 * np.sqrt(6) / np.pi
    return {
        **{
            name: stats.lognorm(log_std, scale=mean * np.exp(-(log_std**2) / 2))
            for name, mean in means.items()
        },
        **{f"P{i}": stats.gumbel_r(5e4 - np.euler_gamma * spread, spread) for i in range(1, 7)},
    }


def _wing_weight(x: np.ndarray, _: Parameters) -> np.ndarray:
    area, fuel, aspect, sweep, pressure, taper, thickness, load, gross, paint = x.T
    cosine = np.cos(np.radians(sweep))
    shape = (aspect / cosine**2) ** 0.6 * taper**0.04 * (100 * thickness / cosine) ** -0.3
    loading = fuel**0.0035 * pressure**0.006 * (load * gross) ** 0.49
    return 0.036 * area**0.758 * shape * loading + area * paint


def _wing_weight_inputs(_: Parameters) -> Inputs:
    return _uniform(
        S_w=(150, 200),
        W_fw=(220, 300),
        A=(6, 10),
        sweep=(-10, 10),
        q=(16, 45),
        taper=(0.5, 1),
        t_c=(0.08, 0.18),
        N_z=(2.5, 6),
        W_dg=(1700, 2500),
        W_p=(0.025, 0.08),
    )


def _piston(x: np.ndarray, _: Parameters) -> np.ndarray:
    mass, area, v_0, spring, p_0, t_a, t_0 = x.T
    force = p_0 * area + 19.62 * mass - spring * v_0 / area
    gas = p_0 * v_0 * t_a / t_0
    volume = area / (2 * spring) * (np.sqrt(force**2 + 4 * spring * gas) - force)
    return 2 * np.pi * np.sqrt(mass / (spring + area**2 * gas / volume**2))


def _piston_inputs(_: Parameters) -> Inputs:
    return _uniform(
        M=(30, 60),
        S=(0.005, 0.020),
        V_0=(0.002, 0.010),
        k=(1000, 5000),
        P_0=(90_000, 110_000),
        T_a=(290, 296),
        T_0=(340, 360),
    )


def _otl_circuit(x: np.ndarray, _: Parameters) -> np.ndarray:
    r_b1, r_b2, r_f, r_c1, r_c2, beta = x.T
    base = 12 * r_b2 / (r_b1 + r_b2)
    gain = beta * (r_c2 + 9)
    return ((base + 0.74) * gain + 11.35 * r_f + 0.74 * r_f * gain / r_c1) / (gain + r_f)


def _otl_circuit_inputs(_: Parameters) -> Inputs:
    return _uniform(
        R_b1=(50, 150),
        R_b2=(25, 70),
        R_f=(0.5, 3),
        R_c1=(1.2, 2.5),
        R_c2=(0.25, 1.2),
        beta=(50, 300),
    )


def _sobol_g(x: np.ndarray, _: Parameters) -> np.ndarray:
    inertia = np.array([1, 2, 5, 10, 20, 50, 100, 500])
    return np.prod((np.abs(4 * x - 2) + inertia) / (1 + inertia), axis=1)


def _morris(x: np.ndarray, _: Parameters) -> np.ndarray:
    """Morris's screening function, with alternating signs for its small coefficients."""
    w = 2 * x - 1
    bent = [2, 4, 6]
    w[:, bent] = 2.2 * x[:, bent] / (x[:, bent] + 0.1) - 1
    first = -((-1.0) ** np.arange(20))
    second = np.outer(first, first)
    first[:10], second[:6, :6] = 20, -15
    third = sum(w[:, triple].prod(axis=1) for triple in itertools.combinations(range(5), 3))
    pairs = ((w @ np.triu(second, 1)) * w).sum(axis=1)
    return w @ first + pairs - 10 * third + 5 * w[:, :4].prod(axis=1)


def _friedman(x: np.ndarray, _: Parameters) -> np.ndarray:
    x1, x2, x3, x4, x5 = x[:, :5].T
    return 10 * np.sin(np.pi * x1 * x2) + 20 * (x3 - 0.5) ** 2 + 10 * x4 + 5 * x5


def _robot_arm(x: np.ndarray, _: Parameters) -> np.ndarray:
    return np.abs((x[:, 4:] * np.exp(1j * np.cumsum(x[:, :4], axis=1))).sum(axis=1))


def _robot_arm_inputs(_: Parameters) -> Inputs:
    return {**_cube(4, 0, 2 * np.pi, prefix="angle"), **_cube(4, prefix="length")}


def _oscillator(x: np.ndarray, _: Parameters) -> np.ndarray:
    """The margin to yield of an undamped oscillator under a rectangular pulse."""
    mass, c1, c2, yield_point, force, duration = x.T
    frequency = np.sqrt((c1 + c2) / mass)
    return 3 * yield_point - np.abs(2 * force / (c1 + c2) * np.sin(frequency * duration / 2))


def _oscillator_inputs(_: Parameters) -> Inputs:
    return _normal(m=(1, 0.05), c1=(1, 0.1), c2=(0.1, 0.01), r=(0.5, 0.05), F=(1, 0.2), t=(1, 0.2))


def _cantilever(x: np.ndarray, p: Parameters) -> np.ndarray:
    """The tip displacement of a beam under a horizontal and a vertical load."""
    modulus, horizontal, vertical = x.T
    bending = np.hypot(vertical / p["thickness"] ** 2, horizontal / p["width"] ** 2)
    return 4 * p["length"] ** 3 / (modulus * p["width"] * p["thickness"]) * bending


def _cantilever_inputs(_: Parameters) -> Inputs:
    return _normal(E=(2.9e7, 1.45e6), X=(500, 100), Y=(1000, 100))


def _franke(x: np.ndarray, _: Parameters) -> np.ndarray:
    u, v = 9 * x.T
    return (
        0.75 * np.exp(-((u - 2) ** 2 + (v - 2) ** 2) / 4)
        + 0.75 * np.exp(-((u + 1) ** 2) / 49 - (v + 1) / 10)
        + 0.5 * np.exp(-((u - 7) ** 2 + (v - 3) ** 2) / 4)
        - 0.2 * np.exp(-((u - 4) ** 2) - (v - 7) ** 2)
    )


FUNCTIONS: dict[str, Function] = {
    "ishigami": Function(_ishigami, lambda _: _cube(3, -np.pi, np.pi), {"a": 7.0, "b": 0.07}),
    "borehole": Function(_borehole, _borehole_inputs, {"H_u_max": 1100.0, "K_w_min": 9885.0}),
    "truss": Function(_truss, _truss_inputs),
    "wing-weight": Function(_wing_weight, _wing_weight_inputs),
    "piston": Function(_piston, _piston_inputs),
    "otl-circuit": Function(_otl_circuit, _otl_circuit_inputs),
    "sobol-g": Function(_sobol_g, lambda _: _cube(8)),
    "morris": Function(_morris, lambda _: _cube(20)),
    "friedman": Function(_friedman, lambda _: _cube(10), {"noise": 1.0}),
    "robot-arm": Function(_robot_arm, _robot_arm_inputs),
    "oscillator": Function(_oscillator, _oscillator_inputs),
    "cantilever": Function(
        _cantilever, _cantilever_inputs, {"length": 100.0, "width": 4.0, "thickness": 2.0}
    ),
    "franke": Function(_franke, lambda _: _cube(2)),
}
