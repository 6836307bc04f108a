"""From direct estimates to the sampling variances that a Fay-Herriot fit uses.

Arrays are (M,), or (R, M) for a batch of samples. Variances are smoothed on the working scale.
"""

from dataclasses import dataclass, replace

import numpy as np

from bayes_sae.core.arrays import BoolArray, FloatArray
from bayes_sae.models.fay_herriot import shares
from bayes_sae.models.fay_herriot.transforms import Transform
from bayes_sae.surveys.direct import Direct
from bayes_sae.surveys.smoothing import VarianceFunction, draw_estimates


@dataclass(frozen=True)
class Variances:
    """Sampling variances on the working scale."""

    used: FloatArray  # NaN where an area has none to fit with
    stretch: FloatArray  # what the transform multiplies a variance by
    finite: FloatArray  # what a finite population adds to the variance of a share
    law: VarianceFunction | None  # None where they are taken as known
    scale: shares.ShareScale | None = None  # where shares are transformed

    @property
    def on_original_scale(self) -> FloatArray:
        return self.used / self.stretch


@dataclass(frozen=True)
class Rule:
    """How one model gets its variances from any sample."""

    smoothing: str
    transform: Transform | None
    enumerated: BoolArray  # (M,)
    whole: float | None = None  # 1 for shares and 100 for percentages
    population_sizes: FloatArray | None = None
    binomial: bool = False  # no variance is stated, so a share's is that of its sample size

    @property
    def transforms_shares(self) -> bool:
        """Whether the estimates are shares of known sizes, on a transformed scale."""
        return self.transform is not None and self.whole is not None and self.smoothing != "none"

    def outside(self, values: FloatArray) -> BoolArray:
        """The estimates that the transform cannot take."""
        if self.transform is None:
            return np.zeros(values.shape, dtype=bool)
        low, high = self.transform.bounds
        if self.transforms_shares and high == 1:
            return (values < low) | (values > high)
        return (values <= low) | (values >= high)

    def apply(self, direct: Direct) -> Variances:
        """The variances of a sample, or of a batch of them."""
        usable = ~(np.isnan(direct.estimate) | self.outside(direct.estimate) | self.enumerated)
        sizes = np.where(usable, direct.effective_size, 0)
        if self.transforms_shares:
            return self._of_transformed_shares(direct, sizes)
        stretch, unit = np.ones(usable.shape), np.zeros(1)
        if self.transform is not None:
            stretch = self.transform.slope(np.where(usable, direct.estimate, np.nan)) ** 2
        if self.whole is not None and self.smoothing != "none":
            unit = np.nan_to_num(direct.pooled * (self.whole - direct.pooled))

        law = None
        if self.binomial:
            used = unit / np.where(usable, sizes, np.nan)
        else:
            used = np.where(usable, direct.variance * stretch, np.nan)
            if direct.adjusted_degrees.any() or self.smoothing != "none":
                law = self._fit(direct.adjusted_variance * stretch, direct.adjusted_degrees, sizes)
                used = self._choose(law, used)
        return Variances(np.where(used > 0, used, np.nan), stretch, self._finite(unit), law)

    def _finite(self, unit: FloatArray) -> FloatArray:
        sizes = self.population_sizes
        return np.zeros(len(self.enumerated)) if sizes is None else unit / sizes

    @np.errstate(divide="ignore", invalid="ignore")
    def _of_transformed_shares(self, direct: Direct, sizes: FloatArray) -> Variances:
        """A share's variance mostly reflects its level, which the transform takes out. So what is
        smoothed is the variance over the area's own p(1 − p): one over its effective size.
        """
        assert self.transform is not None
        pooled, law = np.where(np.abs(direct.pooled - 0.5) < 0.5, direct.pooled, np.nan), None
        unit, variances = pooled * (1 - pooled), direct.adjusted_variance
        plain = unit / np.where(sizes > 0, sizes, np.nan)
        if not self.binomial:
            own = np.nan_to_num(direct.estimate * (1 - direct.estimate) + variances)
            degrees = np.nan_to_num(direct.adjusted_degrees * own / unit)
            law = self._fit(variances / own * unit, degrees, sizes)
            plain = self._choose(law, plain)
        scale, used = shares.calibrate(self.transform, direct.estimate, unit / plain, pooled)
        finite = self._finite(np.nan_to_num(unit * self.transform.slope(pooled) ** 2))
        return Variances(used, used / plain, finite, law and law.times(used / plain), scale)

    def _fit(self, raw: FloatArray, degrees: FloatArray, sizes: FloatArray) -> VarianceFunction:
        return VarianceFunction.fit(raw, degrees, sizes, share=self.whole is not None)

    def _choose(self, law: VarianceFunction, raw: FloatArray) -> FloatArray:
        if self.smoothing == "none":
            return raw
        return law.moderated if self.smoothing == "moderated" else law.smoothed

    def redraw(
        self, observed: Variances, direct: Direct, count: int, rng: np.random.Generator
    ) -> tuple[Variances, Variances]:
        """True variances, drawn given the ``observed`` ones, and those that a user would then use.

        A share's true variance is its smoothed one: its raw one mostly reflects its estimate.
        """
        law = observed.law
        assert law is not None
        shape = (count, len(law.smoothed))
        true = np.broadcast_to(law.smoothed, shape) if self.whole else law.draw_true(count, rng)
        estimates = draw_estimates(true, law.degrees, rng)
        stretch = observed.stretch if self.transforms_shares else np.ones(())
        sizes = np.where(true > 0, direct.effective_size, 0)
        again = self._fit(estimates / stretch, law.degrees, sizes).times(stretch)
        # A raw variance keeps the bias that the adjusted one is free of.
        bias = observed.used / np.where(law.raw > 0, law.raw, np.nan)
        raw = np.where(law.raw > 0, np.maximum(estimates, 1e-10 * true) * bias, observed.used)
        return _like(observed, true), _like(observed, self._choose(again, raw))


def _like(observed: Variances, values: FloatArray) -> Variances:
    return replace(observed, used=np.where(np.isnan(observed.used), np.nan, values), law=None)
