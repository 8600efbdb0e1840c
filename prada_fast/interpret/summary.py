"""The model as a few lines of text."""

from prada_fast.data.encoder import Encoder
from prada_fast.interpret.components import Component

MOST_UNUSED_SHOWN = 20


class Text(str):
    """Text that a notebook or prompt shows as it prints, without quotes and escapes."""

    def __repr__(self) -> str:
        return str(self)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def printable(name: str) -> str:
    """Spell out control characters, so that a column's name cannot drive the terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in name)


def summarise(components: list[Component], encoder: Encoder, n_rows: int) -> Text:
    units = sum(component.n_units for component in components)
    lines = [
        f"{encoder.target_name}: {counted(len(components), 'component')}, "
        f"{counted(units, 'unit')}, fitted to {counted(n_rows, 'row')}",
        "",
    ]
    if components:
        lines.append("importance  units  component")
    else:
        lines.append("No feature was selected: the model is a constant.")
    for component in components:
        line = f"{component.importance:10.1%}  {component.n_units:5d}  {component.name}"
        lines.append(
            f"{line}  linear, slope {component.slope:.4g}" if component.is_linear else line
        )
    used = {name for component in components for name in component.features}
    if components and (unused := [name for name in encoder.names if name not in used]):
        rest = len(unused) - MOST_UNUSED_SHOWN
        more = f" and {rest} more" if rest > 0 else ""
        lines += ["", f"Not used: {', '.join(unused[:MOST_UNUSED_SHOWN])}{more}"]
    return Text("\n".join(map(printable, lines)))
