"""Going back from an output of discrete actions to the scores that it was made from.

A chosen action leaves no room for a message, so the policy is whatever the action was chosen by.
"""

from typing import NamedTuple

from mcg._utils.errors import McgError
from mcg.importing.onnx._file import Node
from mcg.importing.onnx._tracing import Trace

_CHOOSING = ("ArgMax", "Round")  # These choose an action by scores of any kind.
_TAKING_LOGITS = ("LogSoftmax", "Multinomial", "Sigmoid", "Softmax")
_MAX_DEPTH = 200  # Of choices and concatenations, one behind another.
_MAX_VISITS = 10_000  # Concatenations can double the number of parts at each level.


class Scores(NamedTuple):
    """The scores behind an output. Each list has a part for each of the output's parts, in order.

    Attributes:
        values: The names of the scores, after any choice among them is left out.
        sources: The same, or the logits that the graph made them from.
        links: The nodes that took those logits, such as a `Softmax`. It is empty if none did.
        choices: The nodes that were left out.
    """

    values: list[str]
    sources: list[str]
    links: list[Node]
    choices: list[Node]


def scores_behind(trace: Trace, output: str) -> Scores:
    """Follow an output back past choices of an action, and past what turns logits into them."""
    visits = 0

    def visit(name: str, depth: int) -> Scores:
        nonlocal visits
        visits += 1
        if depth > _MAX_DEPTH or visits > _MAX_VISITS:
            raise McgError(
                f"{trace.model.name} makes {output!r} through too many choices and concatenations; "
                f"the limit is {_MAX_DEPTH} in a row, and {_MAX_VISITS:,} in all"
            )
        node = trace.structure.origin(name)
        if node.operator == "Multinomial" and node.inputs:  # It both takes logits and chooses.
            return Scores(node.inputs[:1], node.inputs[:1], [node], [node])
        if node.operator in _TAKING_LOGITS and node.inputs:
            return Scores([name], node.inputs[:1], [node], [])
        if node.operator in _CHOOSING and node.inputs:
            behind = visit(node.inputs[0], depth + 1)
            return behind._replace(choices=[*behind.choices, node])
        if node.operator == "Concat" and node.inputs:
            parts = [visit(part, depth + 1) for part in node.inputs]
            are_logits = all(part.links for part in parts)
            are_chosen = all(part.choices and not part.links for part in parts)
            if are_logits or are_chosen:
                return Scores(
                    [value for part in parts for value in part.values],
                    [source for part in parts for source in part.sources],
                    [link for part in parts for link in part.links],
                    [choice for part in parts for choice in part.choices],
                )
        return Scores([name], [name], [], [])

    return visit(output, 0)
