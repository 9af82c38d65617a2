"""The source text of a model. Each line runs as it is written, so later lines can look at its values."""

import warnings

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

GLOBALS = {"cp": cp, "np": np, "sp": sp, "scale": 1.0}


class Rejected(Exception):
    """CVXPY does not take the line, or it is not what the caller needs."""


class Script:
    def __init__(self, random):
        self.random = random
        self.numbers = np.random.default_rng(random.getrandbits(32))
        self.lines = []
        self.names = dict(GLOBALS)

    def __getitem__(self, name):
        return self.names[name]

    def chance(self, probability):
        return self.random.random() < probability

    def pick(self, *options):
        return self.random.choice(options)

    def let(self, prefix, text):
        name = f"{prefix}{len(self.lines)}"
        line = f"{name} = {text}".replace("NAME", repr(name))
        try:
            exec(line, self.names)
        except Exception as error:
            raise Rejected from error
        self.lines.append(line)
        return name

    @staticmethod
    def run(lines):
        """The names that some other lines define."""
        names = dict(GLOBALS)
        try:
            exec("\n".join(lines), names)
        except Exception as error:
            raise Rejected from error
        return names

    def value(self, name):
        """The value of an expression at the variables' starting values."""
        try:
            value = self[name].value
            value = np.asarray(value.toarray() if sp.issparse(value) else value, float)
            value = value.reshape(self[name].shape)
        except Exception as error:
            raise Rejected from error
        if not (np.abs(value) < 1e4).all():
            raise Rejected
        return value

    def attempt(self, write, *arguments, tries=30):
        """Call `write` until it succeeds, and drop the lines of the calls that do not."""
        for _ in range(tries):
            length = len(self.lines)
            try:
                with warnings.catch_warnings(action="ignore"):
                    return write(*arguments)
            except (Rejected, IndexError):  # CVXPY trips over a few valid shapes
                del self.lines[length:]
        raise Rejected

    def array(self, shape, sign=0):
        """Random numbers, at times with ties and zeros. A sign of 1 makes them nonnegative."""
        if self.chance(0.25):
            values = self.numbers.integers(-2, 3, shape).astype(float)
        else:
            values = np.round(self.numbers.normal(size=shape), 2)
        return np.asarray(np.abs(values) * sign if sign else values)

    def positive(self, shape):
        return np.round(self.array(shape, 1) + 0.3, 2)

    def constant(self, values, may_be_sparse=False):
        """The values as a literal, a Parameter or a constant expression."""
        values = np.asarray(values, float)
        text = literal(values)
        if self.chance(0.12):
            sign = ", nonneg=True" if (values >= 0).all() else ", nonpos=True" if (values <= 0).all() else ""
            return self.let("p", f"cp.Parameter({values.shape}, name=NAME, value={text}{sign})")
        if may_be_sparse and values.ndim == 2 and self.chance(0.25):
            text = f"sp.{self.pick('csr_array', 'csc_matrix', 'coo_array')}({text})"
        elif self.chance(0.95):
            return text
        return self.pick(f"cp.Constant({text})", f"(2 * cp.Constant({text}) / 2)", f"cp.Constant({text}.T).T")


def literal(values):
    values = np.asarray(values, complex if np.iscomplexobj(values) else float)
    text = f"np.array({values.tolist()})" if values.ndim else f"({values.item()!r})"
    return text.replace("inf", "np.inf")


def power_of_two(exponents):
    exponents = np.asarray(exponents)
    return f"(2.0 ** np.array({exponents.tolist()}))" if exponents.ndim else f"(2.0 ** {exponents})"
