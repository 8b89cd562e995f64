"""A transformer's weights, in the form that the kernels read."""

from collections.abc import Callable
from typing import NamedTuple

from mcg.priors.models.compiled._int8_linear import Int8Linear
from mcg.priors.models.compiled._linear import Linear, Weights

Projection = Linear | Int8Linear
"""A linear layer in either precision."""
Pack = Callable[[Weights, Weights | None], Projection]
"""Makes one from a weight of shape (rows, columns), and perhaps a bias."""
Norm = tuple[Weights, ...]
"""A gain and perhaps a bias, each of shape (width,)."""


class Block(NamedTuple):
    """The weights of a pre-norm transformer block.

    Attributes:
        attention_norm: Comes before `qkv`.
        qkv: From the width to the queries, keys and values, side by side.
        output: From the attended values back to the width.
        mlp_norm: Comes before `up`.
        up: From the width to the hidden layer of the MLP.
        down: From that layer's activations back to the width.
    """

    attention_norm: Norm
    qkv: Projection
    output: Projection
    mlp_norm: Norm
    up: Projection
    down: Projection


class Layers(NamedTuple):
    """The weights of a whole model.

    Attributes:
        embedding: Has a column for each token.
        positions: Learned embeddings, of shape (positions, width). A Llama's has no rows.
        blocks: In order.
        final_norm: Comes before the head.
        head: From the width to the logits. None stands for the embedding, to which it is tied.
        digests: The SHA-256 of each distinct tensor that these were made from, in hexadecimal.
    """

    embedding: Projection
    positions: Weights
    blocks: tuple[Block, ...]
    final_norm: Norm
    head: Projection | None
    digests: tuple[str, ...]
