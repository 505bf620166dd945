"""torch's recurrent layers. Each layer and direction is one product and one loop."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from kanc.frontends.tracing import products
from kanc.frontends.tracing.aten.operands import Operand, Rule, Step, is_traced, numbers
from kanc.frontends.tracing.tape import MIXES_ROWS
from kanc.ir import ops
from kanc.ir.arrays import Array
from kanc.ir.errors import KancError


def _recurrent(
    kind: str, step: Step, x: Operand, state: Operand, weights: Sequence[Operand], *settings: Any
) -> tuple[Array, ...]:
    if not isinstance(weights, Sequence) or len(settings) != 6:
        raise KancError("packed sequences are not supported. Give the steps as one tensor.")
    has_bias, layers, _, _, both_ways, batch_first = settings
    tape, each, ways = step.tape, 4 if has_bias else 2, 1 + bool(both_ways)
    if len(weights) != each * ways * layers:
        raise KancError("an LSTM with proj_size is not supported. Use a Linear layer after it.")
    x = step.elements(x) if batch_first else step.elements(x).swapaxes(0, 1)
    if len(x) != tape.batch:
        raise KancError(f"{MIXES_ROWS}; a row holds one sequence here")
    states = list(state) if kind == "lstm" else [state]
    is_zero = not any(is_traced(part) or part.any() for part in states)
    scope, finals, outputs = tape.scope, [], []
    for number in range(len(weights) // each):
        first, hidden, *biases = map(numbers, weights[number * each : (number + 1) * each])
        biases = biases or [np.zeros(len(hidden))] * 2
        backwards = number % ways == 1
        tape.scope = f"{scope}.l{number // ways}{'_reverse' * backwards}"
        inputs = [tape.value(products.product(tape, x, first, biases[0]))]
        if not is_zero:
            inputs.append(tape.value(np.stack([step.elements(s)[number] for s in states], 1)))
        loop = ops.Recurrent(kind, hidden, biases[1], backwards)
        y, steps = tape.hold(inputs[0].then(loop, *inputs[1:], part="steps")), x.shape[1]
        outputs.append(y[:, :steps])
        finals.append([y[:, 0 if backwards else steps - 1], y[:, -1]])
        if len(outputs) == ways:
            x, outputs = np.concatenate(outputs, -1), []
    ends: Array = np.array(finals).swapaxes(0, 1)[: len(states)]
    return (x if batch_first else x.swapaxes(0, 1), *ends)


RULES: dict[str, Rule] = {
    name: partial(_recurrent, name.removeprefix("rnn_"))
    for name in ("lstm", "gru", "rnn_tanh", "rnn_relu")
}
