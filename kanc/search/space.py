"""The choices that a search makes for each layer."""

from collections.abc import Iterator, Mapping

from kanc.calibration.scores import share_of
from kanc.ir.graph import Graph, source_layer
from kanc.ir.layers import FLOAT_BITS, Kan
from kanc.ir.rewrites.units import find_units, first_layers

Knob = tuple[str, str]  # k, base, width, inputs or bits, and the layer
Setting = Mapping[Knob, int]

_WIDTHS = (FLOAT_BITS, 8, 6, 5, 4, 3, 2)
INPUTS: Knob = ("inputs", "")
_SHRINK = 0.75


def term_ladder(most: int) -> list[int]:
    """Every small count, then steps of about a fifth, up to `most`."""
    ladder = [min(1, most)]
    while ladder[-1] < most:
        ladder.append(min(most, max(ladder[-1] + 1, round(ladder[-1] * 1.2))))
    return ladder


class Space:
    def __init__(self, graph: Graph) -> None:
        self.graph, self.units = graph, find_units(graph)
        layers = graph.layers
        with_basis = {n: op for n, op in layers.items() if isinstance(op, Kan) and op.basis}
        self.terms = {source_layer(name): op.terms for name, op in with_basis.items()}
        self.widths = {source_layer(name): layers[name].outputs for name in self.units.hidden}
        self.first = first_layers(graph)
        self.whole: Setting = {
            **{("k", name): count for name, count in self.terms.items()},
            **{("base", source_layer(name)): op.first_term for name, op in with_basis.items()},
            **{("width", name): count for name, count in self.widths.items()},
            **{("bits", source_layer(name)): op.bits for name, op in layers.items()},
            INPUTS: max((layers[name].inputs for name in self.first), default=1),
        }

    def uniform(self, k: int, keep: float, bits: int = FLOAT_BITS) -> Setting:
        most = {"k": k, "bits": bits}
        return {
            (kind, name): share_of(keep, value)
            if kind == "width"
            else min(value, most.get(kind, value))
            for (kind, name), value in self.whole.items()
        }

    def share(self, setting: Setting, knob: Knob) -> float:
        return round(setting[knob] / self.whole[knob], 5) if knob in setting else 1.0

    def weight_bits(self, setting: Setting) -> float:
        """About how many bits the weights would take."""
        shares = {
            name: self.share(setting, ("width", source_layer(name))) for name in self.graph.layers
        }
        of_unit = {
            int(u): shares[name]
            for name in self.units.hidden
            for u in self.units.written[name]
            if u
        }
        total = 0.0
        for name, op in self.graph.layers.items():
            layer, read = source_layer(name), self.units.read[name].tolist()
            inputs = sum(of_unit.get(unit, 1.0) for unit in read) * (
                self.share(setting, INPUTS) if name in self.first else 1
            )
            slots = min(
                op.slots, setting.get(("k", layer), op.slots) + setting.get(("base", layer), 0)
            )
            total += (
                op.outputs
                * shares[name]
                * inputs
                / op.groups
                * slots
                * op.taps
                * setting["bits", layer]
            )
        return total

    def moves(self, setting: Setting) -> Iterator[tuple[Knob, Setting]]:
        """Each knob turned down one notch."""
        for (kind, name), value in setting.items():
            if kind == "bits":
                lower = next((bits for bits in _WIDTHS if bits < value), value)
            elif kind in ("k", "base"):
                slots = setting["k", name] + setting["base", name]
                lower = int(value * _SHRINK) if slots > 1 else value
            else:
                lower = max(1, int(value * _SHRINK))
            if lower < value:
                yield (kind, name), {**setting, (kind, name): lower}
