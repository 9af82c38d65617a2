"""Every affine atom, as a way to wrap an expression. A spelling that does not fit the shape is rejected."""

import cvxpy as cp
import numpy as np

from .script import Rejected, literal

MAX_SIZE = 18
# Older releases build a product of N-d arrays, but their solves do not compute what `.value` does.
HAS_STACKED_PRODUCTS = hasattr(cp, "einsum")

PLAIN = """
-{e} | {e}.T | {e}[::-1] | {e}[1:] | {e}[0] | {e}[-1] | {e}[::2] | {e}[:, 0] | {e}[:, 1:] | {e}[..., -1]
{e}[None] | {e}[:, None] | {e}[[0, 0, -1]] | {e}[[0, -1], [-1, 0]] | {e}[::-1, ::-1] | {e}[:, [-1, 0]]
{e}[1:] - {e}[:-1] | {e} + {e} | {e} + {e}.T | {e} - {e} | 0 * {e} | {e} ** 1 | {e} + {e} ** 0
cp.vec({e}, order={order}) | {e}.flatten(order={order}) | cp.reshape({e}, (-1, 1), order={order})
cp.reshape({e}, (2, -1), order={order}) | cp.reshape({e}, (-1, 3), order={order}) | cp.deep_flatten({e})
cp.reshape({e}, (2, {half}, 1), order={order}) | cp.reshape({e}, (1, {size}), order={order})
cp.sum({e}{axis}{keep}) | cp.sum({e}{axes}{keep}) | cp.mean({e}{axis}{keep}) | sum({e}) | cp.sum([{e}, {f}])
cp.cumsum({e}{axis}) | cp.diff({e}{axis}) | cp.diff({e}, 2) | cp.trace({e}) | cp.upper_tri({e})
cp.diag({e}) | cp.diag({e}, 1) | cp.diag({e}, -1) | cp.vec_to_upper_tri({e}) | cp.vec_to_upper_tri({e}, True)
cp.hstack([{e}, {f}]) | cp.vstack([{e}, {f}]) | cp.hstack([{same}, {e}, {e}]) | cp.vstack([{e}, {same}])
cp.bmat([[{e}, {same}], [{same}, {e}]]) | cp.concatenate([{e}, {same}, {e}]{axis})
cp.concatenate([{e}, {f}], axis=None) | cp.stack([{e}, {same}]{axis}) | cp.squeeze({e})
cp.swapaxes({e}, 0, -1) | cp.moveaxis({e}, [0], [-1]) | cp.transpose({e}, (1, 2, 0))
cp.permute_dims({e}, (2, 0, 1)) | cp.broadcast_to({e}, (2, *{e}.shape)) | cp.promote({e}, (2, 2))
cp.real({e}) | cp.conj({e}) | cp.imag({e}) + {e} | {e}.H | cp.symmetric_wrap({e} + {e}.T)
cp.partial_trace({e}, (2, 2), 1) | cp.partial_transpose({e}, (2, 2), 0)
{e} + {f} | {e} - {f} | {e} + {same} | {same} - {e} | {e} + {loose} | {e} - {number}
{number} * {e} | {e} * {number} | {e} / {divisor} | {e} / {divisors} | {large} * {e}
cp.multiply({same}, {e}) | cp.multiply({e}, {loose}) | cp.multiply({loose}, {e}) | {e}[{mask}]
{left} @ {e} | {e} @ {right} | {row} @ {e} | {e} @ {column} | {batch} @ {e}
cp.kron({tile}, {e}) | cp.kron({e}, {tile}) | cp.convolve({kernel}, {e}) | cp.conv({kernel}, {e})
cp.outer({e}, {kernel}) | cp.outer({kernel}, {e}) | cp.vdot({same}, {e}) | cp.scalar_product({e}, {same})
cp.einsum('ij,j->i', {left}, {e}) | cp.einsum('ij,jk->ki', {e}, {right}) | cp.einsum('ii->i', {e})
"""
COMMON = "{left} @ {e} - {number} | {e} - {same} | {number} * {e} | cp.multiply({same}, {e}) | {e}[1:]"


def spellings(table):
    return [each.strip() for line in table.strip().splitlines() for each in line.split(" | ")]


WRAPPERS = spellings(PLAIN) + 6 * spellings(COMMON)


class Blanks:
    """Fills a spelling's blanks with arguments that suit the expression `e`."""

    def __init__(self, script, e, sign=0, **others):
        self.script, self.e, self.sign, self.others, self.shape = script, e, sign, others, script[e].shape

    def __getitem__(self, blank):
        return self.others[blank]() if blank in self.others else self._fill(blank)

    def _fill(self, blank):
        script, shape = self.script, self.shape
        size, length = int(np.prod(shape)), script.pick(1, 2, 3, 3, 4, 5)
        inner, last = (shape[-2:] or (1,))[0], (shape or (1,))[-1]
        shapes = {
            "same": shape,
            "number": (),
            "left": (length, inner),
            "right": (last, length),
            "row": (inner,),
            "column": (last,),
            "batch": (2, 2, inner),
            "tile": script.pick((1, 2), (2, 1), (2, 2)),
            "kernel": (script.pick(1, 2, 3),),
            "loose": script.pick(shape[1:], (*shape[:-1], 1), (1, *shape[1:]), (2, *shape), (1, 1), (2, 1)),
        }
        if blank in shapes:
            return script.constant(script.array(shapes[blank], self.sign), may_be_sparse=True)
        match blank:
            case "e":
                return self.e
            case "size" | "half":
                return size if blank == "size" else size // 2
            case "order":
                return script.pick("'F'", "'C'")
            case "axis":
                return script.pick("", *(f", axis={axis}" for axis in range(-bool(shape), len(shape))))
            case "axes":
                return script.pick(", axis=(0, 2)", ", axis=(0, 1)", ", axis=(-1,)")
            case "keep":
                return script.pick("", "", ", keepdims=True")
            case "divisor":
                return script.constant(script.positive(()) * (self.sign or script.pick(1, -1)))
            case "divisors":
                return script.constant(script.positive(shape))
            case "large":
                return script.pick(0.01, 30.0)
            case "mask":
                return f"{literal(script.numbers.random(shape) < 0.6)} > 0"
        raise KeyError(blank)


def wrap(script, e, other, sign=0):
    """An affine atom around `e`. `other()` names a second expression; a sign of 1 keeps data nonnegative."""
    spelling = script.pick(*WRAPPERS)
    if not HAS_STACKED_PRODUCTS and "@" in spelling and (script[e].ndim > 2 or "batch" in spelling):
        raise Rejected
    name = script.let("e", spelling.format_map(Blanks(script, e, sign, f=other)))
    if not 0 < getattr(script[name], "size", 0) <= MAX_SIZE:
        raise Rejected
    script.value(name)
    return name


def reshaped(script, e, shape):
    """An affine function of `e` that has the given shape."""
    size, wanted = script[e].size, int(np.prod(shape))
    if script[e].shape == shape:
        return e
    text = f"cp.vec({e}, order='F')"
    if size > wanted and script.chance(0.6):
        text += f"[:{wanted}]"
    elif size != wanted:
        text = f"{script.constant(script.array((wanted, size)), may_be_sparse=True)} @ {text}"
    return script.let("e", f"cp.reshape({text}, {shape}, order='F')")
