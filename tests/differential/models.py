"""Whole models, as scripts. Most are feasible and bounded by construction."""

from random import Random
from typing import NamedTuple

import numpy as np

from .complex_terms import ComplexTerms
from .constraints import constraint, contradiction, curved_cone
from .disguises import DISGUISES, Powers, disguised
from .expressions import Expressions
from .script import Rejected, Script, literal
from .source import AFTER_OTHER_PARAMETERS, COLD

DISGUISED_SHARE = 0.6
EXTRAS = {None: 0.7, "cones": 0.15, "complex": 0.15}
FULL_STRENGTH = Powers()


class Model(NamedTuple):
    source: str
    disguises: tuple


def write_model(seed, disguises=DISGUISES, share=DISGUISED_SHARE, powers=FULL_STRENGTH):
    script = Script(Random(seed))
    extra = Random(f"{seed} extra").choices(*zip(*EXTRAS.items()))[0]
    expressions, is_bounded = script.attempt(_write_problem, script, extra)
    prelude = COLD * script.chance(0.85)
    if script["problem"].parameters() and script.chance(0.5):
        prelude += AFTER_OTHER_PARAMETERS
    scale = script.pick(1.0, 1.0, 1.0, 1.0, 1e-6, 1e-2, 1e3, 1e7)
    # Disguises are drawn last, so that a seed gives the same model under them as without.
    choices = disguises if script.chance(share) else ()
    pair = disguised(script, expressions.declarations, is_bounded, choices, powers)
    variables = [variable.name() for variable in script["problem"].variables()]
    return Model(pair.source(variables, scale, prelude), pair.disguises)


def _write_problem(script, extra):
    expressions = Expressions(script)
    terms = [script.attempt(_term, expressions) for _ in range(script.pick(0, 1, 1, 1, 2, 2, 3))]
    constraints = [script.attempt(constraint, expressions) for _ in range(script.pick(0, 0, 1, 1, 2, 3))]
    if extra == "cones":
        constraints += [script.attempt(curved_cone, expressions) for _ in range(script.pick(1, 1, 2))]
    elif extra == "complex":
        more = ComplexTerms(expressions)
        terms += [more.anchor(), *(more.term() for _ in range(script.pick(1, 1, 2)))]
        constraints += [more.constraint() for _ in range(script.pick(0, 1, 1, 2))]
    if not terms or script.chance(0.3):
        terms.append(expressions.total(expressions.affine()))
    if is_bounded := script.chance(0.88):
        for x in expressions.variables:
            _keep_near_start(script, x, terms, constraints)
    if script.chance(0.04):
        constraints.append(contradiction(expressions))
    total = " + ".join(terms)
    goal = script.pick(*["cp.Minimize(scale * ({}))"] * 2, "cp.Maximize(-scale * ({}))").format(total)
    name = script.let("_", f"cp.Problem({goal}, [{', '.join(constraints)}])")
    if not script[name].is_dcp():
        raise Rejected
    script.lines[-1] = script.lines[-1].replace(name, "problem", 1)
    script.names["problem"] = script[name]
    return expressions, is_bounded


def _term(expressions):
    script = expressions.script
    e = expressions.total(expressions.convex())
    return e if script.chance(0.5) else f"{script.constant(script.array((), 1))} * {e}"


def _keep_near_start(script, x, terms, constraints):
    start = script.value(x)
    target = literal(np.round(start + 2 * script.array(start.shape), 2))
    radius = float(np.ceil(np.linalg.norm(start.ravel()) + 1))
    if script.chance(0.65):
        squares = f"cp.sum_squares({x} - {target})"
        terms.append(script.pick(squares, squares, f"0.1 * {squares}", f"0.5 * cp.sum({x} ** 2)"))
    else:
        box = f"{x} >= -{radius}, {x} <= {radius}"
        constraints.append(
            script.pick(box, f"cp.abs({x}) <= {radius}", f"cp.sum_squares({x}) <= {radius**2}")
        )
