"""Finds the monotone network that predicts most nearly as a given one does.

The given one has seen all the rows and is shrunk already, so imitating it takes only a sample, and
adds no noise. Its terms without a constrained feature keep their shapes, times a factor.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from prada_fast.data.features.layout import FeatureSet, Layout
from prada_fast.engine import DeviceRows, Engine
from prada_fast.losses import SquaredError
from prada_fast.network import Array, Network
from prada_fast.terms.term import Term
from prada_fast.terms.term_sum import TermSum, unit_moves
from prada_fast.training.auto.basis.dictionary import Dictionary
from prada_fast.training.problem import MainPart, Submodel
from prada_fast.training.shapes import atoms as make
from prada_fast.training.shapes.bounded import BoundedFit

PRICE = 0.15  # a unit's, in noise variances on all the rows: low, as the given fit has no noise
LEAST_PRICE = 1e-5  # as a share of the error, so that many rows do not buy ever more units
JOINT_PRICE = 3.0  # times the price, in an interaction: main effects are easier to read
PRIOR_WIDTH = 1.0  # of a unit's weight, and of a term's factor about 1: the target's own scale
ROUNDING = 1e-6  # a ridge that keeps float32 products positive definite
MAX_ROUNDS = 20  # a budget of time
MIN_GAIN = 5e-5  # of the error: a round that gains less is the last
MAX_STEP = 2.0  # of a row's score in one reweighting, since Newton's step overshoots on a log scale
REWEIGHTINGS = 6  # a budget of time
SETTLED = 0.02  # scores that move less would hardly change the rows' weights


@dataclass(frozen=True)
class Projection:
    engine: Engine
    rows: DeviceRows
    layout: Layout
    dictionary: Dictionary
    n_total: int
    may_add_terms: bool

    @cached_property
    def constrained(self) -> set[int]:
        return set(self.layout.feature_of[self.layout.signs != 0].tolist())

    @cached_property
    def exact(self) -> set[FeatureSet]:
        """The terms whose shapes the user has set. They stay as they are."""
        return {tuple(term.features) for term in self.layout.required if term.is_exact}

    def __call__(self, given: Submodel, known: Network | None = None) -> Submodel:
        """With `known`, take interactions' units from it, and draw none."""
        layout = self.layout
        whole = TermSum.of(given.network, layout, unit_moves(given.main_parts, layout))
        free = [term for term in whole.components if self.constrained.isdisjoint(term.features)]
        pieces = [term.network(layout.n_columns) for term in free]
        factors, found = self._imitated(given.network, free, known)
        network = Network.summed([found, *pieces], [1.0, *factors])
        scaled = map(Term.scaled, free, factors)
        parts = [MainPart(own.features, part.network) for own in scaled for part in own.given]
        kept = set(layout.components(network))
        parts = [own for own in parts if own.interaction in kept and own.network.n_parameters > 1]
        return given._replace(network=network, main_parts=parts, factors=None)

    def _imitated(
        self, given: Network, free: list[Term], known: Network | None
    ) -> tuple[list[float], Network]:
        """Each round keeps the interactions' units that earned a weight, and draws others."""
        layout, terms = self.layout, self.layout.components(given)
        joint = [term for term in terms if len(term) > 1 and not self.constrained.isdisjoint(term)]
        imitation, atoms = _Imitation(self, given, free), self._atoms(given, terms, known)
        mains = layout.part(atoms, [term for term in layout.components(atoms) if len(term) == 1])
        paired = like = layout.part(atoms, joint if known is None else [])
        rng = np.random.default_rng(0)  # the same for every seed, as the basis search's terms are
        for left in reversed(range(MAX_ROUNDS if joint and known is None else 1)):
            before = imitation.distance
            factors, atoms, paired, level = imitation.fit(atoms, paired)
            if not left or before - imitation.distance < MIN_GAIN:
                break
            singles, paired = layout.part(atoms.compact(), joint), paired.compact()
            like = both if (both := singles.joined(paired)).n_units else like
            drawn = make.drawn_for(joint, like, self.rows.x.T, layout, rng)
            atoms, paired = mains.joined(singles).joined(drawn), paired.joined(drawn)
        parts = replace(atoms, b2=level), paired, make.mirrored(paired, layout)
        return factors.tolist(), Network.summed(parts, (1, 1, -1))

    def _atoms(self, given: Network, terms: list[FeatureSet], known: Network | None) -> Network:
        layout, dictionary, width = self.layout, self.dictionary, self.layout.n_columns
        bound = [term for term in terms if not self.constrained.isdisjoint(term)]
        joint = [term for term in bound if len(term) > 1]
        found = [layout.part(given, bound if known is None else [*set(bound).difference(joint)])]
        for feature in sorted({feature for term in terms for feature in term}):
            if (feature,) in self.exact or not (self.may_add_terms or (feature,) in terms):
                continue
            if feature in self.constrained:
                found.append(make.steps_of(dictionary, feature, width))
            else:  # it may have to take over from a constrained feature
                found.append(make.of_keys(dictionary, dictionary.anchor_keys(feature), width))
        if known is not None:
            found.append(layout.part(known, joint))
        return make.merged([make.aligned(network, layout) for network in found])


class _Imitation:
    """Weights run over the pieces' factors less 1, the atoms, and the mirrored pairs."""

    def __init__(self, task: Projection, given: Network, free: list[Term]) -> None:
        engine, rows = task.engine, task.rows
        pieces = [term.network(task.layout.n_columns) for term in free]
        self._task, self._pieces, self._x = task, pieces, np.ascontiguousarray(rows.x.T)
        self._loss = loss = SquaredError() if engine.loss.has_corner else engine.loss
        self._scores = engine.scores(given, rows)
        self._wanted = loss.inverse_link(self._scores)
        self._noise = loss.dispersion(float(rows.mean(loss.deviance(rows.target, self._scores))))
        self.distance = np.inf  # from the given network: a mean deviance, over the noise
        self._fixed = np.reshape([engine.predict(p, rows) for p in pieces], (-1, len(rows)))
        self._base = self._fixed.sum(axis=0) + (0 if rows.offset is None else rows.offset)
        self._fixed[np.array([term.features in task.exact for term in free], bool)] = 0

    def fit(self, atoms: Network, paired: Network) -> tuple[Array, Network, Network, float]:
        """Return the factors, both networks with their weights, and the intercept."""
        layout, rows, loss = self._task.layout, self._task.rows, self._loss
        n_pieces = len(self._pieces)
        pairs = make.outputs_of(paired, self._x)
        pairs -= make.outputs_of(make.mirrored(paired, layout), self._x)
        columns = np.vstack([self._fixed, make.outputs_of(atoms, self._x), pairs], dtype=np.float32)
        terms = layout.unit_features(atoms) + [(f,) for f in layout.feature_of[atoms.slope_mask]]
        terms += layout.unit_features(paired)
        partners = {(feature,) for term in terms if len(term) > 1 for feature in term}
        is_joint = np.array([False] * n_pieces + [len(term) > 1 for term in terms], bool)
        is_partner = np.array([True] * n_pieces + [term in partners for term in terms], bool)
        bounds = [make.weight_signs(own, layout) for own in (atoms, paired)]
        signs, share = np.concatenate([np.zeros(n_pieces), *bounds]), len(rows) / self._task.n_total
        price = self._noise * max(PRICE * share, LEAST_PRICE * len(rows))
        prices = price * np.where(is_joint, JOINT_PRICE, 1)

        for _ in range(1 if loss.has_constant_curvature else REWEIGHTINGS):
            before = self._scores
            weight = loss.working_weights(self._wanted, before, rows.weight)
            steps = loss.working_residuals(self._wanted, before)
            steps = steps if loss.has_constant_curvature else steps.clip(-MAX_STEP, MAX_STEP)
            response = before + steps - self._base
            gram, cross, means = _centred_products(columns, response, weight)
            ridge = self._noise * share / PRIOR_WIDTH**2 + ROUNDING * gram.diagonal()
            gram[np.diag_indices_from(gram)] += ridge
            fit = BoundedFit(gram, cross, signs)
            # An interaction's unit gains little until its partners' main effects can offset it.
            fit.include(np.flatnonzero(is_partner & (signs == 0)))
            fit.grow(np.where(is_joint, np.inf, prices))
            fit.grow(prices)
            fit.prune(prices)
            level = float(np.average(response, weights=weight) - means @ fit.weights)
            self._scores = self._base + level + fit.weights.astype("f") @ columns
            if np.average((self._scores - before) ** 2, weights=weight) < SETTLED**2:
                break
        self.distance = float(rows.mean(loss.deviance(self._wanted, self._scores))) / self._noise
        ends = [n_pieces, n_pieces + len(atoms.output_weights)]
        factors, own, of_pairs = np.split(fit.weights, ends)
        networks = atoms.with_output_weights(own, 0), paired.with_output_weights(of_pairs, 0)
        return 1 + factors, *networks, level


def _centred_products(columns: Array, response: Array, weight: Array) -> tuple[Array, Array, Array]:
    means = columns @ (weight / weight.sum()).astype("f")
    root = np.sqrt(weight).astype("f")
    centred = columns - means[:, None]
    centred *= root
    cross = centred @ ((response - np.average(response, weights=weight)) * root).astype("f")
    return (centred @ centred.T).astype(float), cross.astype(float), means.astype(float)
