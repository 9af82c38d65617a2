"""From one subgradient of h and the multipliers of the coupled terms to the dual of each constraint."""

from collections.abc import Iterable, Iterator

import numpy as np

from ..atoms.rules.constrained import Budget, Capped, LevelSet
from ..atoms.rules.radial import Radial, group_norms
from ..atoms.rules.separable import Separable
from ..engine.protocols import TINY, Vector
from ..model.functions import Prox
from ..strategy.outcome import Duals
from .chains import Chains
from .entries import Entries
from .parts import Part
from .placement import BOUND_TOLERANCE, Placement
from .scans import clamped_sums

OVERWHELMING = 1e40  # beside normals this long, the objective's slopes are lost in rounding


def constraint_duals(placement: Placement, duals: Duals) -> dict[int, Vector]:
    """Flat duals by id(constraint)."""
    coupled = zip(placement.coupled, duals.multipliers)
    return _by_constraint(
        (part, np.array([duals.scalars.get(part.atom.key, 0.0)]) if isinstance(part.atom, LevelSet) else y)
        for part, y in (*_shares_of_h(placement, duals), *coupled)
    )


def certificate(placement: Placement, normals: Duals) -> dict[int, Vector]:
    """Of infeasibility. It is the limit of the duals as the objective's weight falls to zero."""
    size = max(float(np.abs(each).max()) for each in (normals.subgradient, *normals.multipliers))
    factor = OVERWHELMING / size
    scaled = normals._replace(
        subgradient=factor * normals.subgradient,
        multipliers=[factor * y for y in normals.multipliers],
        scalars={key: factor * y for key, y in normals.scalars.items()},
    )
    return constraint_duals(placement, scaled)


def plain_certificate(placement: Placement) -> dict[int, Vector]:
    """Of a contradiction that the analysis has found by itself."""
    if placement.empty is not None:
        part, normal = placement.empty
        return _by_constraint([(part, np.ones(1) if isinstance(part.atom, LevelSet) else normal)])
    of_bounds = 1.0 * (np.arange(placement.size) == placement.crossed)
    own = placement.separable, placement.entries
    return _by_constraint([*_bounds(*own, of_bounds), *_bounds(*own, -of_bounds)])


def _by_constraint(normals: Iterable[tuple[Part, Vector]]) -> dict[int, Vector]:
    duals: dict[int, Vector] = {}
    for part, y in normals:
        for constraint, rows, rule in part.shares:
            duals[id(constraint)] = duals.get(id(constraint), 0.0) + rule(y[rows])
    return duals


def _shares_of_h(placement: Placement, duals: Duals) -> Iterator[tuple[Part, Vector]]:
    """Peel the subgradient from the outside in: budgets, chains, kinks and curves, bounds, and the rest."""
    x, remainder = duals.x.copy(), duals.subgradient.copy()
    for budget in placement.budgets:
        assert isinstance(budget.atom, Budget)
        multiplier = duals.scalars.get(budget.atom.key, 0.0)
        remainder[budget.index] -= multiplier * budget.atom.row
        yield budget.part, np.array([multiplier])

    plain = placement.separable
    if (chains := placement.chains) is not None:
        index = chains.index
        x[index] = _settled(chains, x[index], remainder[index])
        y = _along_links(chains, plain.restricted(index), x[index], remainder[index])
        remainder[index] += np.diff(y, prepend=0.0)
        of_kinks = np.clip(y, *chains.total.slope_range(np.diff(x[index], append=0.0)))
        yield from _bounds(chains.total, chains.links, y - of_kinks)
        yield from _kinks_on_links(chains, of_kinks)

    for block in placement.blocks:
        index = block.index
        if not (block.atom.is_separable or plain.ignores()[index].all()):
            x[index] = _on_inner_kinks(block.atom, plain.restricted(index), x[index], remainder[index])
    low, high = plain.slope_range(x)
    for block in placement.blocks:
        index, atom = block.index, block.atom
        if isinstance(atom, Separable):
            low[index], high[index] = atom.slope_range(x[index])
        elif isinstance(atom, Capped):
            multiplier = duals.scalars.get(atom.key, 0.0)
            cap_low, cap_high = atom.cap.slope_range(x[index])
            low[index] += multiplier * cap_low
            high[index] += multiplier * cap_high
    remainder = np.nan_to_num(remainder - np.clip(remainder, low, high), posinf=0.0, neginf=0.0)
    of_bounds = np.where(np.where(remainder > 0, x >= plain.upper, x <= plain.lower), remainder, 0.0)
    yield from _bounds(plain, placement.entries, of_bounds)

    for block in placement.blocks:
        picks = block.part.argument.map.selection
        assert picks is not None
        lengths = np.bincount(picks.columns, picks.scale**2, len(x))
        y = picks.scale * (remainder - of_bounds)[picks.columns] / np.maximum(lengths[picks.columns], TINY)
        if isinstance(ball := block.part.atom, Radial):  # what rounding has left is no dual of an idle ball
            norms = group_norms(
                block.part.argument.map @ x + block.part.argument.offset, ball.labels, ball.profile.size
            )
            y = y * (norms >= ball.profile.upper / 2)[ball.labels]
        yield block.part, y


def _settled(chains: Chains, x: Vector, subgradient: Vector) -> Vector:
    """x with its pieces exactly flat, which a change of basis may have blurred."""
    atom = chains.atom
    reach, push = (np.maximum.reduceat(np.abs(each), atom.starts) for each in (x, subgradient))
    steps = (np.where(reach > 0, reach, 1.0) / np.where(push > 0, push, np.inf)).repeat(atom.lengths)
    return np.where(steps > 0, atom.prox(x + steps * subgradient, np.where(steps > 0, steps, 1.0)), x)


def _on_inner_kinks(atom: Prox, plain: Separable, x: Vector, subgradient: Vector) -> Vector:
    """x exactly on the kinks and bounds that are joined into this atom, for the same reason."""
    if not subgradient.any():
        return x
    step = float((np.abs(x).max() or 1.0) / np.abs(subgradient).max())
    exact = atom.prox(x + step * subgradient, step)
    return np.where(plain.active_set(exact), exact, x)


def _along_links(chains: Chains, plain: Separable, x: Vector, subgradient: Vector) -> Vector:
    """A multiplier y for each link, such that subgradientᵢ + yᵢ − yᵢ₋₁ is one of `plain` at xᵢ.

    A pass forwards finds the values that each y can reach. A pass backwards chooses among them, and leaves
    to the bounds of the entries as little as it can.
    """
    (low, high), jumps = chains.atom.slopes, np.diff(x, append=x[-1])
    is_up, is_down = (jumps > 0) & (high < np.inf), (jumps < 0) & (low > -np.inf)
    low, high = np.where(is_up, high, low), np.where(is_down, low, high)
    least, most = plain.slope_range(x)
    preferred = np.clip(0.0, least, most) - subgradient
    least, most = np.where(x <= plain.lower, -np.inf, least), np.where(x >= plain.upper, np.inf, most)
    if (least < most).any():  # or else there is nothing to choose
        low, high = (clamped_sums(slope - subgradient, low, high) for slope in (least, most))
    return clamped_sums(np.append(0.0, -preferred[:0:-1]), low[::-1], high[::-1])[::-1]


def _kinks_on_links(chains: Chains, of_kinks: Vector) -> Iterator[tuple[Part, Vector]]:
    """Kinks share their link's slope by their weights. Presolve needs it, if one stands for a constraint."""
    whole = np.where(of_kinks > 0, chains.total.slopes[-1], chains.total.slopes[0])
    for each in chains.links:
        own = np.where(of_kinks[each.columns] > 0, each.atom.slopes[-1], each.atom.slopes[0])
        y = np.zeros(each.part.argument.size)
        y[each.rows] = own * (of_kinks / np.where(whole != 0, whole, 1.0))[each.columns] / each.scale
        yield each.part, y


def _bounds(plain: Separable, entries: list[Entries], of_bounds: Vector) -> Iterator[tuple[Part, Vector]]:
    """Equally tight bounds share their entry's multiplier evenly, as in an interior-point solve."""
    tight, counts = [], np.zeros(len(of_bounds))
    is_fixed = plain.lower == plain.upper  # its bounds may have crossed by dust
    for each in entries:
        is_upper = of_bounds[each.columns] > 0
        own = np.where(is_upper, each.atom.upper, each.atom.lower)
        binding = np.where(is_upper, plain.upper[each.columns], plain.lower[each.columns])
        room = np.where(is_upper, own - binding, binding - own)
        tight.append(room <= BOUND_TOLERANCE * np.maximum(np.abs(binding), 0.1 * is_fixed[each.columns]))
        counts += np.bincount(each.columns, tight[-1], len(of_bounds))
    for each, is_tight in zip(entries, tight):
        y = np.zeros(each.part.argument.size)
        y[each.rows] = is_tight * of_bounds[each.columns] / np.maximum(counts[each.columns], 1) / each.scale
        yield each.part, y
