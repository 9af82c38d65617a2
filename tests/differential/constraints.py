"""Random constraints that the variables' starting values satisfy, strictly where they can."""

import numpy as np

from .script import Rejected, literal
from .wrappers import reshaped


def constraint(expressions):
    script = expressions.script
    write = script.pick(
        *[_linear] * 6, *[_curved] * 6, *[_equality] * 3, _budget, _budget, _cone, _psd, _rare
    )
    name = script.let("k", write(script, expressions))
    if not script[name].is_dcp():
        raise Rejected
    return name


def _limit(script, e):
    """A constant a little above `e`."""
    value = script.value(e)
    limit = script.pick(value, value.max())
    return np.round(limit + script.positive(np.shape(limit)) * script.pick(0.1, 1), 2)


def _below(script, e, limit):
    return script.pick(
        *[f"{e} <= {limit}"] * 4,
        f"-{e} >= -{limit}",
        f"{e} - {limit} <= 0",
        f"3 * {e} <= 3 * {limit}",
        f"cp.NonNeg({limit} - {e})",
    )


def _linear(script, expressions):
    e = expressions.affine()
    e = script.pick(e, script.let("e", f"-{e}"))
    limit = _limit(script, e)
    if limit.ndim and script.chance(0.1):
        return f"{e} <= {literal(np.where(script.array(limit.shape) > 0, np.inf, limit))}"
    return _below(script, e, script.constant(limit))


def _curved(script, expressions):
    e = expressions.curved()
    if script.chance(0.3):
        e = expressions.total(e)
    sign = "" if script[e].is_convex() else "-"
    other = "0"
    if script.chance(0.3):
        other = script.pick(expressions.affine, lambda: script.let("c", f"-{expressions.convex()}"))()
        other = expressions.total(other) if script[other].shape != script[e].shape else other
    excess = script.let("c", f"{sign}{e} - {other}")
    limit = script.constant(_limit(script, excess))
    limit = limit if other == "0" else f"({other} + {limit})"
    return f"{e} >= -{limit}" if sign else _below(script, e, limit)


def _equality(script, expressions):
    e = expressions.affine()
    if script[e].size > 2 and script.chance(0.8):
        e = reshaped(script, e, script.pick((), (2,)))
    value = literal(script.value(e))
    return script.pick(f"{e} == {value}", f"cp.Constant({value}) == {e}", f"cp.Zero({value} - {e})")


def _budget(script, expressions):
    total = script.let("e", f"cp.sum({script.pick(*expressions.variables)})")
    return f"{total} {script.pick('==', '==', '<=', '>=')} {literal(script.value(total))}"


def _cone(script, expressions):
    shape, axis = script.pick(((2,), 0), ((3,), 0), ((3, 2), 0), ((3, 2), 1), ((2, 2), 1))
    tails = reshaped(script, expressions.affine(), shape)
    norms = np.linalg.norm(script.value(tails), axis=axis)
    heads = reshaped(script, expressions.affine(), norms.shape)
    return f"cp.SOC({heads} + {literal(np.round(norms - script.value(heads) + 0.3, 2))}, {tails}, {axis})"


def _psd(script, expressions):
    return script.pick("{} >> 0", "-{} << 0", "cp.PSD({})").format(expressions.definite())


def curved_cone(expressions):
    """Exponential or power cones, at times with a constant argument."""
    script = expressions.script
    shape = script.pick((), (1,), (2,), (3,), (2, 2))

    def argument(shape):
        return (
            script.let("e", f"cp.Constant({literal(script.positive(shape))})")
            if script.chance(0.2)
            else reshaped(script, expressions.affine(), shape)
        )

    def lowered(e, limit):
        return f"{e} + {literal(np.round(limit - script.value(e), 2))}"

    if script.chance(0.2):
        shape, axis = script.pick(((2,), 0), ((3,), 0), ((5,), 0), ((3, 2), 0), ((2, 3), 1))
        bases, alpha = expressions.positive(argument(shape)), script.positive(shape)
        alpha /= alpha.sum(axis, keepdims=True)
        height = np.prod(script.value(bases) ** alpha, axis)
        top = lowered(argument(height.shape), 0.8 * height)
        return script.let("k", f"cp.PowConeND({bases}, {top}, {literal(alpha)}, {axis})")
    first, second = (expressions.positive(argument(shape)) for _ in range(2))
    a, b = script.value(first), script.value(second)
    if script.chance(0.55):
        return script.let(
            "k", f"cp.ExpCone({lowered(argument(shape), a * np.log(b / a) - 0.2)}, {first}, {second})"
        )
    alpha = np.round(script.numbers.uniform(0.05, 0.95, script.pick((), shape)), 2)
    top = lowered(argument(shape), script.pick(0.8, -0.8) * a**alpha * b ** (1 - alpha))
    return script.let("k", f"cp.PowCone3D({first}, {second}, {top}, {literal(alpha)})")


def _rare(script, expressions):
    e = expressions.positive(reshaped(script, expressions.affine(), ()))
    return script.pick(
        f"cp.ExpCone(-{e}, {e}, {e})",
        f"cp.PowCone3D({e}, {e}, {e} / 2, 0.3)",
        f"cp.NonPos(-{e})",
        "cp.Constant(1.0) <= 2",
    )


def contradiction(expressions):
    """Constraints that no point satisfies."""
    script = expressions.script
    e = expressions.affine()
    value = literal(script.value(e))
    return script.pick(
        f"{e} >= {value} + 1, {e} <= {value}",
        f"{e} == {value}, cp.sum({e} - {value}) >= 1",
        f"cp.norm1({e} - {value}) <= 1, {e} >= {value} + 2",
        f"cp.sum_squares({e} - {value}) <= 1, {e} <= {value} - 2",
        f"cp.abs({e}) <= -1",
    )
