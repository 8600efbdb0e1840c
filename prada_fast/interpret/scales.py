"""Names the scale on which a model's terms add up."""

from prada_fast.data.features.encoder import Encoder

_RATIOS = {"identity": None, "log": "rate ratio", "logit": "odds ratio"}


def score_name(encoder: Encoder, output: int | None = None) -> str:
    """`output` picks one of many classes."""
    target = encoder.target
    if classes := target.classes:
        if len(classes) > 2 and output is None:
            return f"log odds of {target.name}"
        return f"log odds of {target.name} = {classes.labels[1 if output is None else output]}"
    if target.loss.link_name == "log":
        return f"log({target.name}{f' / {encoder.exposure.name}' if encoder.exposure else ''})"
    if target.loss.has_corner:
        return f"{target.loss.kernel.shape:g} quantile of {target.name}"
    return target.name


def ratio_name(encoder: Encoder) -> str | None:
    """Return what exp(effect) is called, if it means anything."""
    return _RATIOS[encoder.target.loss.link_name]


def error_name(encoder: Encoder) -> tuple[str, float]:
    """Return the usual measure, unless that is the RMSE, and its share of the deviance."""
    loss = encoder.target.loss
    if loss.is_for_classes or loss.has_corner:
        return "log loss" if loss.is_for_classes else "pinball loss", 0.5
    return f"{loss.name.replace('poisson', 'Poisson').replace('tweedie', 'Tweedie')} deviance", 1.0
