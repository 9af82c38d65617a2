"""The options of `solve(method="geopg")`, checked before anything is touched."""

import difflib
import math
from collections.abc import Callable, Collection
from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Any

import cvxpy as cp
import numpy as np

from ..analysis.refusal import UnsupportedProblemError
from ..engine.roots import ROOT_FINDERS
from ..engine.state import State
from ..strategy.run import Settings

# Libraries pass these along. The first kind means nothing to us; the second is harmless only when off.
IGNORED = {"ignore_dpp", "enforce_dpp", "canon_backend", "bibtex", "solver_verbose"}
MODES = ("gp", "qcp", "requires_grad", "nlp")
ONLY_OFF = {"solver", *MODES}
# The names of OSQP and SCS for our options. Ours wins, and then the first: the nearest in meaning.
ALIASES = {"eps_rel": "tol", "eps": "tol", "eps_abs": "tol", "max_iters": "max_iter"}


class UnsupportedModeError(UnsupportedProblemError, TypeError):
    """One of MODES is on. It is a refusal of the model, and also a keyword that we do not take."""

    @classmethod
    def of(cls, mode: str, can_fall_back: bool = True) -> "UnsupportedModeError":
        remedy = "use one of CVXPY's own solvers" + ", or name another solver in fallback=" * can_fall_back
        return cls(
            f"geopg cannot handle {mode}=True: only a native solve has that mode. To solve it, {remedy}."
        )


@dataclass(frozen=True)
class Options:
    tol: float = Settings.tol
    max_iter: int = Settings.max_iter
    time_limit: float | None = None
    alpha: float | None = None
    beta: float | str | None = None
    memory: int = 0
    root_finder: str = "newton"
    textbook: bool = False
    presolve: bool = True
    warm_start: bool = True
    verbose: bool = False
    history: bool = False
    callback: Callable[[State], Any] | None = None
    fallback: str | None = None
    modes: tuple[str, ...] = ()  # no option, but those of MODES that are on: they need the fallback
    has_own_max_iter: bool = False  # no option either: whether the user gave one

    def __post_init__(self) -> None:
        for name in _RULES:
            if (value := getattr(self, name)) is not getattr(Options, name):
                _check(name, value)
        if self.fallback is not None:
            others = [name for name in cp.installed_solvers() if name != "GEOPG"]
            if self.fallback.upper() not in others:
                raise ValueError(
                    f"Invalid option fallback={self.fallback!r}: it must be another solver, one of {others}."
                )

    @property
    def presolves(self) -> bool:
        """The paper's iteration and its constants belong to the user's own variables."""
        return bool(self.presolve) and not self.textbook and self.alpha is None and self.beta is None

    def settings(self, beta: float | None) -> Settings:
        """With plain Python numbers: a float32 option would drag the arithmetic down to its precision."""
        return Settings(
            tol=float(self.tol),
            max_iter=int(self.max_iter),
            time_limit=None if self.time_limit is None else float(self.time_limit),
            alpha=None if self.alpha is None else float(self.alpha),
            beta=None if beta is None else float(beta),
            memory=int(self.memory),
            root_finder=self.root_finder,
            textbook=bool(self.textbook),
        )


NAMES = tuple(field.name for field in fields(Options) if field.name not in ("modes", "has_own_max_iter"))


def parse(keywords: dict[str, Any], known: Collection[str] = NAMES) -> Options:
    aliases = ALIASES if known is NAMES else {}  # only a solve stands in for another solver's
    for name, value in keywords.items():
        if name == "solver" and value and str(value).upper() != "GEOPG":
            raise TypeError(
                f'method="geopg" cannot honour solver={value!r}: use fallback= to name another solver.'
            )
        if name not in known and name not in aliases and name not in IGNORED | ONLY_OFF:
            hint = _suggestion(name.lower(), known, aliases)
            raise TypeError(f"geopg has no option {name!r}. {hint}The options are {', '.join(known)}.")
    modes = tuple(mode for mode in MODES if keywords.get(mode))
    if modes and keywords.get("fallback") is None:
        raise UnsupportedModeError.of(modes[0], can_fall_back="fallback" in known)
    given = {name: value for name, value in keywords.items() if name in known}
    for alias, name in aliases.items():
        if alias in keywords and not _is_switched_off(alias, keywords[alias]):
            _check(alias, keywords[alias])
            given.setdefault(name, keywords[alias])
    return Options(**given, modes=modes, has_own_max_iter="max_iter" in given)


def _is_switched_off(alias: str, value: Any) -> bool:
    """With a zero for one of its two tolerances, a solver goes by the other alone."""
    return alias in ("eps_abs", "eps_rel") and _is_one_of(value, 0)


def _suggestion(name: str, known: Collection[str], aliases: Collection[str]) -> str:
    """For a slip of the fingers, or a longer or shorter form of one of our names."""
    near = difflib.get_close_matches(name, [*known, *aliases], n=1, cutoff=0.8)
    near += [each for each in known if each in name or name in each.split("_")]
    return f"Did you mean {ALIASES.get(near[0], near[0])!r}? " if near else ""


def _check(name: str, value: Any) -> None:
    is_valid, allowed = _RULES[ALIASES.get(name, name)]
    if not is_valid(value):
        raise ValueError(f"Invalid option {name}={value!r}: it must be {allowed}.")


def _is_number(value: Any, low: float, high: float = math.inf) -> bool:
    if not isinstance(value, Real) or isinstance(value, bool):
        return False
    return low <= (int(value) if isinstance(value, Integral) else float(value)) < high


def _is_one_of(value: Any, *choices: Any) -> bool:
    return (value is None or np.isscalar(value)) and value in choices


def _is_count(value: Any, low: int, high: float = math.inf) -> bool:
    return _is_number(value, low, high) and (isinstance(value, Integral) or float(value).is_integer())


_TINY = math.ulp(0.0)
_FLAG = (lambda value: _is_one_of(value, False, True, None), "True or False")
_RULES: dict[str, tuple[Callable[[Any], bool], str]] = {
    "tol": (lambda value: _is_number(value, _TINY, 1), "a number above 0 and below 1"),
    "max_iter": (lambda value: _is_count(value, 1), "a whole number, at least 1"),
    "time_limit": (
        lambda value: _is_one_of(value, None, math.inf) or _is_number(value, _TINY),
        "None or seconds above 0",
    ),
    "alpha": (lambda value: value is None or _is_number(value, 0), "None or a finite number, at least 0"),
    "beta": (
        lambda value: _is_one_of(value, None, "auto") or _is_number(value, _TINY),
        'None, "auto" or a finite number above 0',
    ),
    "memory": (lambda value: _is_count(value, 0, 1001), "a whole number from 0 to 1000"),
    "root_finder": (
        lambda value: _is_one_of(value, *ROOT_FINDERS),
        " or ".join(f'"{name}"' for name in ROOT_FINDERS),
    ),
    "callback": (lambda value: value is None or callable(value), "None or a function of the State"),
    "fallback": (lambda value: value is None or isinstance(value, str), "None or the name of a CVXPY solver"),
    **dict.fromkeys(("textbook", "presolve", "warm_start", "verbose", "history"), _FLAG),
}
