"""CVXPY's convex and concave atoms, supported or not, by the kind of argument they take."""

from .wrappers import spellings

ANY = """
cp.abs({e}) | cp.pos({e}) | cp.neg({e}) | cp.square({e}) | {e} ** 2 | {e} ** 4 | cp.exp({e})
cp.logistic({e}) | cp.huber({e}) | cp.huber({e}, {divisor}) | cp.huber({e}, 0) | cp.scalene({e}, 2, 0.5)
cp.maximum({e}, {number}) | cp.maximum({same}, {e}) | cp.maximum({e}, {f}) | cp.maximum({e}, {loose})
cp.maximum({e}, -{e}, {number}) | cp.maximum(0, {e}, 0) | cp.maximum({e}, -np.inf) | cp.minimum({e}, 0)
cp.minimum({e}, {same}) | cp.minimum({f}, {e}) | cp.minimum({e}, {f}, {number})
cp.abs({e}) ** {above_one} | cp.pos({e}) ** {above_one} | cp.square(cp.neg({e})) | cp.huber(cp.pos({e}))
cp.sum_squares({e}) | cp.sum_squares({e}{axis}{keep}) | cp.quad_over_lin({e}, {divisor})
cp.quad_over_lin({e}, {positive_scalar}) | cp.sum_squares(cp.pos({e}))
cp.norm({e}) | cp.norm({e}, 2{axis}{keep}) | cp.norm({e}, 'fro') | cp.norm({e}, 1) | cp.norm({e}, 'inf')
cp.norm1({e}) | cp.norm1({e}{axis}) | cp.norm_inf({e}{axis}{keep}) | cp.norm2({e}) | cp.pnorm({e}, 2)
cp.norm({e}, 2{axis}) ** {above_one} | cp.huber(cp.norm({e}, 2{axis}), {divisor}) | cp.norm1({e}) ** 2
cp.pnorm({e}, {above_one}) | cp.pnorm({e}, 3) ** 3 | cp.mixed_norm({e}, 2, 1) | cp.mixed_norm({e}, 1, 2)
cp.mixed_norm({e}, 'inf', 1) | cp.tv({e}) | cp.tv({e}, {e}) | cp.std({e}{axis}) | cp.var({e})
cp.max({e}{axis}{keep}) | cp.min({e}{axis}{keep}) | cp.max(cp.abs({e}){axis}) | cp.ptp({e}{axis})
cp.max({e}{axes}) | cp.cummax({e}{axis}) | cp.sum_largest({e}, {count}{axis}) | cp.sum_smallest({e}, {count})
cp.dotsort({e}, {kernel}) | cp.cvar({e}, 0.7) | cp.log_sum_exp({e}{axis}{keep}) | cp.log_normcdf({e})
cp.normNuc({e}) | cp.sigma_max({e}) | cp.pos(cp.abs({e}) - 0.2)
cp.quad_form({e}, {psd}) | cp.quad_form({e}, -{psd}) | cp.quad_form({e}, cp.psd_wrap({psd}))
cp.matrix_frac({e}, {definite})
"""

POSITIVE = """
cp.log({e}) | cp.log1p({e} - 1) | cp.entr({e}) | cp.sqrt({e}) | cp.inv_pos({e}) | cp.xexp({e})
{e} ** {above_one} | cp.power({e}, {below_one}) | cp.power({e}, {above_one}, approx=False)
cp.kl_div({e}, {divisors}) | cp.kl_div({divisors}, {e}) | cp.rel_entr({e}, {divisors})
cp.rel_entr(cp.abs({same}), {e}) | cp.kl_div({e}, {positive_scalar}) | cp.loggamma({e})
cp.geo_mean({e}) | cp.harmonic_mean({e}) | cp.inv_prod({e}) | cp.pnorm({e}, {below_one})
"""

SQUARE = """
cp.lambda_max({e}) | cp.lambda_min({e}) | cp.lambda_sum_largest({e}, 2) | cp.lambda_sum_smallest({e}, 1)
cp.log_det({e}) | cp.log_det({e}) | cp.tr_inv({e}) | cp.matrix_frac({row}, {e}) | cp.von_neumann_entr({e})
cp.quad_form({row}, {e})
"""

FAVOURITES = "cp.sum_squares({e}) | cp.norm1({e}) | cp.norm({e}, 2{axis}) | cp.abs({e}) | cp.pos({e})"

ATOMS = [
    *(("any", spelling) for spelling in spellings(ANY) + 3 * spellings(FAVOURITES)),
    *(("positive", spelling) for spelling in spellings(POSITIVE)),
    *(("square", spelling) for spelling in spellings(SQUARE)),
]
