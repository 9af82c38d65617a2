"""Terms and constraints on complex variables and data. The model's real variables take part in them."""

import numpy as np

from .script import Rejected, literal
from .wrappers import reshaped, spellings

WRAPPERS = spellings("""
{left} @ {e} | {left} @ {e} | {e} @ {right} | {real_left} @ {e} | {e} @ {real_right} | {e} - {same}
{e} - {same} | cp.multiply({same}, {e}) | {number} * {e} | {e} / {number} | 1j * {e} | cp.conj({e}) | {e}.H
{e}.T | -{e} | {e}[::-1] | {e}[0] | cp.sum({e}) | cp.sum({e}, axis=0) | cp.cumsum({e}) | cp.trace({e})
cp.diag({e}) | cp.hstack([{e}, {real}]) | cp.vec({e}, order='C') | cp.kron({square}, {e})
cp.convolve({kernel}, {e}) | {e} + {real} | {e} + {number} * {real} | {e} + {e}.H
cp.real({e}) + 2j * cp.imag({e})
""")
TERMS = spellings("""
cp.sum_squares({e}) | cp.norm1({e}) | cp.sum(cp.abs({e})) | cp.norm({e}, 2) | cp.norm({e}, 'fro')
cp.norm_inf({e}) | cp.sum(cp.norm({e}, 2, axis=0)) | cp.sum(cp.norm({e}, 2, axis=1))
cp.sum(cp.abs({e}) ** 2) | cp.max(cp.abs({e})) | cp.pnorm({e}, 3) | cp.sum(cp.huber(cp.abs({e})))
cp.sum(cp.pos(cp.abs({e}) - 0.5)) | cp.normNuc({e}) | cp.lambda_max({e} + {e}.H)
cp.lambda_sum_largest({e} + {e}.H, 2) | -cp.log_det({definite}) | cp.real(cp.quad_form({e}, {gram}))
cp.real(cp.sum({e})) | cp.sum(cp.exp(cp.imag({e}))) | cp.norm1(cp.real({e}))
""")
CONSTRAINTS = spellings("""
cp.sum({e}) == {total} | {e} == {value} | cp.abs({e}) <= {moduli} | cp.norm({e} - {value}, 'fro') <= 0.5
cp.real({e}) <= np.real({value}) + 0.2 | cp.imag(cp.sum({e})) == np.imag({total}) | {definite} >> 0
{definite} >> 0 | cp.norm1({e} - {value}) <= 1 | cp.SOC(cp.Constant(0.5), cp.vec({e} - {value}, order='F'))
""")


class ComplexTerms:
    def __init__(self, expressions):
        self.script, self._real = expressions.script, expressions.affine
        self.variable = self._declare()

    def _numbers(self, shape):
        return self.script.array(shape) + 1j * self.script.array(shape)

    def _data(self, shape):
        values = np.asarray(self._numbers(shape) + 0.01j)
        if self.script.chance(0.12):
            return self.script.let("p", f"cp.Parameter({shape}, complex=True, value={literal(values)})")
        return (
            f"sp.csr_array({literal(values)})"
            if len(shape) == 2 and self.script.chance(0.1)
            else literal(values)
        )

    def _declare(self):
        script = self.script
        kind = script.pick("complex", "complex", "complex", "hermitian", "hermitian", "imag")
        start = self._numbers(
            (3, 3) if kind == "hermitian" else script.pick((1,), (2,), (4,), (2, 2), (3, 2))
        )
        if kind == "hermitian":
            start = np.round(start @ start.conj().T / 3 + np.eye(3), 2)
        start = 1j * start.imag if kind == "imag" else start
        name = script.let("z", f"cp.Variable({np.shape(start)}, name=NAME, {kind}=True)")
        script.let("_", f"{name}.save_value(np.array({literal(start)}))")
        return name

    def _value(self, e):
        value = self.script[e].value
        return np.reshape(value.toarray() if hasattr(value, "toarray") else value, self.script[e].shape)

    def _filled(self, prefix, choices, e):
        script, shape = self.script, self.script[e].shape
        blanks = {
            "e": lambda: e,
            "left": lambda: self._data((script.pick(1, 2, 3, 5), shape[0])),
            "right": lambda: self._data((shape[-1], script.pick(2, 3))),
            "real_left": lambda: literal(script.array((3, shape[0]))),
            "real_right": lambda: literal(script.array((shape[-1], 2))),
            "same": lambda: self._data(shape),
            "number": lambda: self._data(()),
            "square": lambda: literal(self._numbers((2, 2))),
            "kernel": lambda: literal(self._numbers((2,))),
            "real": lambda: reshaped(script, self._real(), shape),
            "gram": lambda: literal(np.round((root := self._numbers(shape * 2)) @ root.conj().T, 4)),
            "definite": lambda: self._definite(e),
            "value": lambda: literal(self._value(e)),
            "total": lambda: literal(self._value(e).sum()),
            "moduli": lambda: literal(np.round(np.abs(self._value(e)) + 0.2, 2)),
        }
        spelling = script.pick(*choices)
        try:
            name = script.let(
                prefix, spelling.format(**{k: f() for k, f in blanks.items() if f"{{{k}}}" in spelling})
            )
            if prefix != "k" and not np.abs(self._value(name)).max() < 1e3:
                raise Rejected
        except (ValueError, TypeError, AttributeError) as error:  # the spelling does not suit the shape
            raise Rejected from error
        if not script[name].is_dcp():
            raise Rejected
        return name

    def _definite(self, e):
        if not self.script[e].is_hermitian():
            e = self.script.let("e", f"cp.hermitian_wrap({e} + {e}.H)")
        lowest = np.linalg.eigvalsh(value := self._value(e))[0]
        return e if lowest > 0.2 else f"({e} + {0.5 - lowest:.2f} * np.eye({len(value)}))"

    def _affine(self):
        script = self.script
        e = self.variable if script.chance(0.85) else script.let("e", f"{self._data(())} * {self._real()}")
        for _ in range(script.pick(0, 0, 1, 1, 2, 3)):
            e = script.attempt(self._filled, "e", WRAPPERS, e)
        return e

    def term(self):
        return self.script.attempt(lambda: self._filled("t", TERMS, self._affine()))

    def constraint(self):
        return self.script.attempt(lambda: self._filled("k", CONSTRAINTS, self._affine()))

    def anchor(self):
        """A term that keeps the variable near its start."""
        value = self._value(self.variable)
        target = literal(np.round(value + 2 * self._numbers(value.shape), 2))
        squares = f"cp.sum_squares(cp.vec({self.variable} - {target}, order='F'))"
        return self.script.pick(squares, f"0.1 * {squares}")
