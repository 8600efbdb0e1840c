"""What a refit takes from the earlier model, and what it says about the new one."""

import warnings
from collections.abc import Sequence
from dataclasses import replace

from prada_fast.data.features.encoder import Encoder
from prada_fast.data.features.layout import FeatureSet
from prada_fast.data.notices import DataWarning
from prada_fast.interpret.additive import AdditiveModel
from prada_fast.interpret.components import by_importance, term_name
from prada_fast.text import listed
from prada_fast.training.endings import Ending
from prada_fast.training.keeping import EarlierModel

REFIT = "refit"  # the stage of the endings that are notes to the user


def kept_of(model: AdditiveModel) -> EarlierModel:
    """A term that an edit dropped stays out, unless it is a main effect of an interaction."""
    names, bins = model.encoder.names, {}
    for detail, _ in (pair for terms in model.all_terms for pair in terms.network.details):
        finest = max(1, *(len(axis.edges) for axis in detail.axes))
        bins[tuple(names[feature] for feature in detail.features)] = finest
    terms = [term.parts for term in by_importance(model.standing_terms)]
    terms += [(name,) for term in terms for name in term if (name,) not in terms]
    components = {
        own.parts: bins.get(own.parts, 0) for own in model.components if own.parts in terms
    }
    return EarlierModel(model.encoder, model.folds, list(dict.fromkeys(terms)), components)


def called_for(encoder: Encoder, terms: Sequence[FeatureSet]) -> list[Ending]:
    names = [term_name(encoder.names[feature] for feature in term) for term in terms]
    advice = "a new fit would look for more terms"
    return [Ending(REFIT, f"the residuals now call for {listed(names)}; {advice}")] if terms else []


def with_refit_notes(model: AdditiveModel, earlier: AdditiveModel) -> AdditiveModel:
    """Add a note of the edits that the new model lacks, and give each note as a warning."""
    present, endings = {term.parts for term in model.described}, list(model.endings)
    for edit, sentence in zip(earlier.edits, earlier.edit_sentences(), strict=True):
        names = tuple(earlier.encoder.names[feature] for feature in edit.features)
        if edit.kind != "dropped" or names in present:
            endings.append(Ending(REFIT, f"this edit was not carried over: {sentence}"))
    for ending in endings:
        if ending.stage == REFIT:
            warnings.warn(DataWarning(ending.reason), stacklevel=4)
    return replace(model, endings=endings)
