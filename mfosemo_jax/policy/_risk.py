"""The risk that an evaluation fails, judged by the successes and failures around it."""

import functools
import itertools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from mfosemo_jax._arrays import on_diagonal, reduced, where
from mfosemo_jax._part import check, part
from mfosemo_jax.models import _rows
from mfosemo_jax.models._gp.linalg import whiten
from mfosemo_jax.models._kernels import Matern, correlations

# The ranges of the correlation, in typical distances, and the variances of random failures, that `chance` tries.
_RANGES, _NUGGETS = (0.3, 3.0), (1e-3, 0.3, 10.0)

Table = Float[Array, "outputs levels c"]


def _cells(x: Float[Array, "n d"], failed: Bool[Array, " n"], mask: Bool[Array, " n"]) -> tuple[Array, Array, Array]:
    """The centres, sizes and shares of failures of some cells. Failures, however few, get centres of their own."""
    chosen = _rows.representatives(x, jnp.stack([mask & failed, mask & ~failed]), _rows.BLOCK)
    centres = x[chosen.row]
    chosen = chosen._replace(nearest=_rows.in_blocks(lambda block: _rows.nearest(block, centres, chosen.filled), x))
    sizes, failures = (chosen.totals(which.astype(x.dtype)) for which in (mask, mask & failed))
    return centres, sizes, failures / jnp.maximum(sizes, 1)


@part()
class FailureRisk:
    """Compares the nearest success with the nearest failure. Far from both, the search presumes that a design works.

    Attributes:
        radius: One failure speaks for designs within this distance in each input, and n failures √n times as far.
        other_fidelity: An evaluation at another fidelity counts as if its squared distance were this many times larger.
        caution: A gain is multiplied by the chance of success to this power: a failure teaches less than it promises.
        costly_caution: The same above the lowest fidelity, which alone is sent to the edge of a failing region.
        least_success: Sampled fronts keep to designs whose chance of success is at least this.
        transfer: The most that the failures of other fidelities take off a costly gain. Only by trying it there can
            a run find out whether a fidelity fails with them.
    """

    radius: float = 0.07
    other_fidelity: float = 2.0
    caution: float = 4.0
    costly_caution: float = 16.0
    least_success: float = 0.7
    transfer: float = 0.75

    def __post_init__(self) -> None:
        check(self, lambda share: 0 <= share < 1, "must be at least 0 and below 1", "transfer")

    def ratio(
        self,
        squares: Float[Array, "n c"],
        at_level: Bool[Array, "outputs levels n"],
        succeeded: Bool[Array, "outputs n"],
        failed: Bool[Array, "outputs n"],
        inputs: int,
    ) -> Table:
        """The squared distance to the nearest success over that to the nearest failure, given `squares` to each row."""
        failed, stretch = failed[:, None], where(at_level, 1, self.other_fidelity).astype(squares.dtype)
        own, others = reduced(2, sums=[failed & at_level, failed & ~at_level])
        # Where one fidelity alone fails, the successes of the others say nothing about it.
        alone = ((own > 0) & (others == 0))[:, :, None]
        kinds = jnp.broadcast_arrays(succeeded[:, None] & (at_level | ~alone), failed & at_level, failed & ~at_level)
        factors = where(jnp.stack(kinds), stretch[None], jnp.inf)
        good, bad, elsewhere = jnp.min(factors[..., None] * (squares[None, None, None] + 1e-12), axis=3)
        reach = jnp.minimum(good, self.radius**2 * inputs * (own + others).astype(squares.dtype)[:, :, None])
        most = (1 - self.transfer) ** (-1 / jnp.maximum(self.costly_caution, 1)) - 1
        return jnp.minimum(jnp.maximum(reach / bad, jnp.minimum(reach / elsewhere, most)), 1e6)

    def success(self, ratio: Array) -> Array:
        """A chance that falls from 1 to 0 about halfway from a success to a failure."""
        return 1 / (1 + ratio**3)

    def chance(
        self, x: Float[Array, "n d"], failed: Bool[Array, " n"], mask: Bool[Array, " n"]
    ) -> Callable[[Float[Array, "c d"]], Float[Array, " c"]]:
        """The chance of success that users are told, by kriging the failures among the rows in `mask`.

        An exponential correlation makes it fall evenly from a success to a failure, as it should if the edge may lie
        anywhere between them. Leaving out one row at a time tells a failing region from failures at random.
        The rows of a long buffer are first gathered in cells, each with its share of failures.
        """
        weight, root = mask.astype(x.dtype), x.shape[1] ** 0.5
        rate = jnp.sum(mask & failed, dtype=x.dtype) / jnp.maximum(weight.sum(), 1)
        settings = jnp.array(list(itertools.product(_RANGES, _NUGGETS)), x.dtype)
        sizes, shares = weight, failed.astype(x.dtype)
        if _rows.is_long(x):
            x, sizes, shares = _cells(x, failed, mask & (rate > 0))
            mask, weight = sizes > 0, jnp.minimum(sizes, 1)

        def correlation(points: Array, length: Array) -> Array:
            return (
                correlations(Matern(0.5), jnp.full((1, x.shape[1]), (length * root) ** -2), points, x)[0] * weight[None]
            )

        def attempt(number: Array, best: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            length, nugget = settings[number]
            whitener = whiten(correlation(x, length) * weight[:, None] + on_diagonal(where(mask, nugget / sizes, 1)))
            coefficients = (whitener @ (weight * (shares - rate))) @ whitener
            left_out = jnp.clip(shares - coefficients / jnp.sum(whitener**2, axis=0), 0, 1)
            error = jnp.sum(sizes * (left_out - shares) ** 2)
            return jax.tree.map(lambda new, old: where(error < best[0], new, old), (error, length, coefficients), best)

        first = (jnp.full_like(rate, jnp.inf), jnp.ones_like(rate), jnp.zeros_like(weight))
        _, length, coefficients = jax.lax.fori_loop(0, where(rate > 0, len(settings), 0), attempt, first)

        def chance(points: Array) -> Array:
            return jnp.clip(1 - rate - correlation(points, length) @ coefficients, 0, 1)

        return functools.partial(_rows.in_blocks, chance)

    def discount(self, ratio: Table) -> Table:
        """The factor on the gain of each output and level."""
        lowest = jnp.arange(ratio.shape[1])[None, :, None] == 0
        caution = where(lowest, self.caution, self.costly_caution)
        return jnp.exp(caution * jnp.log(where(lowest, self.success(ratio), 1 / (1 + ratio))))
