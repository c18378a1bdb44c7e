"""What a user needs to hear about a posterior: whether it fits, and what it cannot tell."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, compress, islice
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from cpce_flow.errors import listed
from cpce_flow.uq.inference.likelihood import Likelihood, SurrogateError, factors
from cpce_flow.uq.inference.sampler import effective_count
from cpce_flow.uq.plans import remoteness

# The checks that need predictions look at about this many of the samples.
_SOME = 400
# The measurements are inconsistent if a misfit as large as theirs has a smaller chance than this.
_UNLIKELY = 0.02
# They are so too if they put an input beyond this normal score of its prior.
_FARTHEST = 4.0
# With an inferred error, they are so if an output is missed by this many times its spread.
_MOST_SPREADS = 2.0
# They are so too if they put the factor on the surrogate's error beyond this normal score.
_WORST_SURROGATE = 3.0
# An input lies at the edge if its median is beyond this normal score of its prior.
_EDGE_SCORE = 2.33
# It does so too if its bar ends nearer to the prior's end than this share of its own width.
_EDGE_GAP = 0.05
# An input is not identified if its posterior keeps more than this share of its prior's width.
_UNMOVED = 0.8
# It is identified only together with others if knowing those would narrow it to this share.
_TOGETHER = 0.3
# The sampler has not converged if fewer samples than this are effective.
_FEWEST_EFFECTIVE = 200
# If it got down to fewer particles than this at any step, it may have lost a mode.
_NARROW = 60


class Remark(NamedTuple):
    code: str
    text: str


@dataclass(frozen=True)
class Checks:
    likelihood: Likelihood
    error: SurrogateError
    z: np.ndarray
    narrowest: float  # as in `Bridge`

    def remarks(self) -> Iterator[Remark]:
        """The gravest comes first."""
        for text in self._misfits:
            yield Remark(
                "inconsistent-measurements",
                f"No inputs within the prior explain the measurements: {text}. Do not use the "
                "answer. Check the units, the measurements' error, the prior and the simulator.",
            )
        if self.effective_count < _FEWEST_EFFECTIVE:
            yield Remark(
                "not-converged",
                f"The sampler has not converged: its {len(self.z):,} samples are worth only "
                f"{self.effective_count:.0f}, and some values that fit may be lacking. Fix the "
                "inputs that you know, or narrow the prior.",
            )
        yield from self._of_identification()
        yield from self._of_edges()
        yield from self._of_remoteness()
        if self.surrogate_share > 0.5:
            yield Remark(
                "surrogate-error",
                "The surrogate's error limits the answer more than the measurements' error does, "
                "so more tests would help little. Give the samples to `suggest` as its inputs, and "
                "make the runs that it chooses.",
            )

    def assumptions(self) -> Iterator[str]:
        measured, prior = self.likelihood.measured, self.likelihood.prior
        yield (
            "The intervals rest on the model and the prior, and have no guarantee. They hold the "
            "errors of the measurements and of the surrogate, and take the simulator to be right."
        )
        if np.isnan(measured.deviations).any():
            yield "An error that is inferred can hide a misfit. Give it if you know it."
        if inferred := [n for n in measured.scope.scenario.inferred if n in self.likelihood.names]:
            yield f"The prior of {listed(inferred, repr, 10)} is inferred from the runs."
        varied = ~np.isnan(prior.known).all(axis=0) & ~(np.ptp(prior.known, axis=0) == 0)
        if prior.input_map.covariance[np.ix_(varied, prior.unknown)].any():
            yield "A known input that differs between the tests says nothing of correlated ones."

    @property
    def is_consistent(self) -> bool:
        return not self._misfits

    @cached_property
    def effective_count(self) -> float:
        """The last moves hide a mode that was lost on the way, so a narrow pass there counts."""
        return self.narrowest if self.narrowest < _NARROW else effective_count(self.z)

    def _quoted(self, mask: np.ndarray) -> str:
        return listed(list(compress(self.likelihood.names, mask)), repr, 10)

    @cached_property
    def some(self) -> np.ndarray:
        return self.z[:: len(self.z) // _SOME]

    @cached_property
    def predictions(self) -> np.ndarray:
        return self.likelihood.predictions(self.some)

    @cached_property
    def surrogate_variances(self) -> np.ndarray:
        """That of the surrogate's error in each of the `predictions`."""
        return self.error.variances(factors(self.some))

    @cached_property
    def scaled_residuals(self) -> np.ndarray:
        """The measured values less the `predictions`, over the deviation of both errors."""
        variances = self.likelihood.deviations(self.some) ** 2 + self.surrogate_variances
        return np.asarray((self.likelihood.measured.values - self.predictions) / np.sqrt(variances))

    @cached_property
    def _scores(self) -> np.ndarray:
        return self.likelihood.prior.coupled(self.z)

    @cached_property
    def _is_ordered(self) -> np.ndarray:
        return ~np.isin(self.likelihood.names, list(self.likelihood.measured.scope.scenario.labels))

    def _prior_at(self, *scores: float) -> np.ndarray:
        return self.likelihood.prior.at(np.outer(scores, np.ones(len(self.likelihood.names))))

    @cached_property
    def _misfits(self) -> list[str]:
        """The first reason why the measurements are inconsistent, if there is any."""
        return list(islice(chain(self._of_residuals(), self._of_far_inputs()), 1))

    def _of_residuals(self) -> Iterator[str]:
        """Test them one by one, by their mean for each output or curve, and all together.

        If the model is right, then at a sample of the posterior the residuals are distributed as
        its errors are (Johnson, 2007).
        """
        measured, z = self.likelihood.measured, self.some
        residuals, deviations = measured.values - self.predictions, self.likelihood.deviations(z)
        single = np.abs(self.scaled_residuals)
        if _largest_is_unlikely(single):
            size, worst = single.mean(axis=0).max(), int(single.mean(axis=0).argmax())
            yield f"{measured.words(worst)} is missed by {size:.3g} standard deviations"
        families, first = np.unique(measured.families, return_index=True)
        means = (members := measured.families == families[:, None]) / members.sum(1, keepdims=True)
        offsets, variances = residuals @ means.T, self.error.variances(factors(z), means)
        sizes = np.abs(offsets) / np.sqrt(variances + deviations**2 @ means.T**2)
        # An error that is inferred grows until it covers any misfit, so it gets a limit.
        is_far = np.abs(offsets.mean(axis=0)) > _MOST_SPREADS * self.likelihood.spreads[first]
        is_far &= np.isnan(measured.deviations[first])
        if is_far.any() or _largest_is_unlikely(sizes):
            k = np.argmax(is_far if is_far.any() else sizes.mean(axis=0))
            yield f"{families[k]!r} is missed by {abs(offsets[:, k].mean()):.3g} on average"
        of_errors = z[:, self.likelihood.prior.width :]
        squares = self.error.squares(residuals, deviations, factors(z))[0]
        freedom = residuals.shape[1] + of_errors.shape[1]
        chance = stats.chi2.sf(squares + np.vecdot(of_errors, of_errors), freedom).mean()
        # A misfit must not be put down to a surrogate that is many times worse than its runs show.
        if chance < _UNLIKELY or np.median(z[:, -1]) > _WORST_SURROGATE:
            yield "taken together, they are missed by more than their errors allow"

    def _of_far_inputs(self) -> Iterator[str]:
        lowest, low, high, highest = self._prior_at(-_FARTHEST, -1, 1, _FARTHEST)
        middle = self.likelihood.prior.at(np.median(self._scores, axis=0)[None])[0]
        if (far := np.maximum(lowest - middle, middle - highest) > 0.01 * (high - low)).any():
            yield f"they need values of {self._quoted(far)} that the prior all but rules out"

    @cached_property
    def _widths(self) -> np.ndarray:
        """The standard deviation of a normal score with the same entropy as each input's."""
        each = (np.histogram(scores, 40) for scores in self._scores.T)
        entropies = [stats.entropy(counts) + np.log(edges[1] - edges[0]) for counts, edges in each]
        return np.exp(entropies) / np.exp(stats.norm.entropy())

    def _of_identification(self) -> Iterator[Remark]:
        prior, spreads = self.likelihood.prior, self._scores.std(axis=0)
        values, before = prior.at(self._scores), np.linalg.norm(prior.root, axis=1)
        shifts = np.abs(self._scores.mean(axis=0) - prior.mean)
        likeliest = np.array([np.unique_counts(own).counts.max() / len(own) for own in values.T])
        is_open = likeliest < 0.9  # A discrete input may be settled while its score is not.
        unmoved = is_open & (self._widths > _UNMOVED * before) & (shifts < before / 2)
        split = is_open & ~unmoved & self._is_ordered & (self._widths < 0.6 * spreads)
        precision = np.linalg.pinv(np.atleast_2d(np.corrcoef(self._scores.T)), hermitian=True)
        together = np.diag(precision) ** -0.5 < _TOGETHER
        together &= is_open & ~split & (spreads > 0.4 * before)
        for mask, text in (
            (
                unmoved & ~together,
                "The measurements say little about {}, so there the answer is nearly the prior.",
            ),
            (
                together,
                "The measurements tell {} only in combination with other inputs. Use the samples, "
                "and not the estimates one by one.",
            ),
            (
                split,
                "Separate values of {} fit the measurements, and an interval may span the gap "
                "between them. Look at the samples.",
            ),
        ):
            if mask.any():
                yield Remark("not-identified", text.format(self._quoted(mask)))

    def _of_edges(self) -> Iterator[Remark]:
        prior = self.likelihood.prior
        low, middle, high = scores = np.quantile(self._scores, [0.05, 0.5, 0.95], axis=0)
        (least, most), (lower, _, upper) = self._prior_at(-8, 8), prior.at(scores)
        gaps = np.array([lower - least, most - upper]) < _EDGE_GAP * (upper - lower)
        is_piled = (gaps[0] & (high < -0.25)) | (gaps[1] & (low > 0.25))
        if (mask := (is_piled | (np.abs(middle) > _EDGE_SCORE)) & self._is_ordered).any():
            yield Remark(
                "prior-edge",
                f"The answer for {self._quoted(mask)} lies at the edge of the prior, which may "
                "hold it back. Widen the prior if the true value could lie beyond.",
            )

    def _of_remoteness(self) -> Iterator[Remark]:
        model = self.likelihood.measured.scope.scenario.model
        x = self.likelihood.prior.points(self.some)[..., : len(model.inputs.names)]
        points = np.concatenate(x)
        remote = np.asarray(remoteness(model)(points).reshape(*x.shape[:2], -1).any(axis=1))
        ways = [*map(repr, model.inputs.names)]
        ways += ["a relation between the inputs"] * (remote.shape[1] - len(ways))
        if remote.any(axis=1).mean() > 0.5:
            shares = remote.mean(axis=0)
            own = dict.fromkeys(ways[k] for k in np.flatnonzero(shares >= shares.max() / 2))
            yield Remark(
                "remote-answer",
                f"The answer lies beyond the runs, in {listed([*own], most=10)}. The surrogate "
                "extrapolates there, so the intervals may be too narrow. Add runs in that region.",
            )
        if model.crashes is not None and np.mean(model.crashes.depths(points) > 0) > 0.5:
            yield Remark(
                "crashed-runs",
                "The answer lies where runs are likely to crash. It rests on results that the "
                "simulator may never give.",
            )

    @cached_property
    def surrogate_share(self) -> float:
        """The share of the measurements' information that the surrogate's error takes away.

        Information is measured by how far the samples' predictions scatter, in units of the error.
        """
        z, offsets = self.some, self.predictions - self.predictions.mean(axis=0)
        deviations = self.likelihood.deviations(z)
        whole = np.median(np.sum((offsets / deviations) ** 2, axis=1))
        left = np.median(self.error.squares(offsets, deviations, np.ones(len(z)))[0])
        return float((whole - left) / max(whole, 1))


def _largest_is_unlikely(sizes: np.ndarray) -> bool:
    """For the sizes of standard normal residuals, in shape (samples, residuals), by Bonferroni."""
    chances = np.minimum(2 * special.ndtr(-sizes) * sizes.shape[1], 1)
    return bool(chances.mean(axis=0).min() < _UNLIKELY)
