"""Text that carries a short keyed message through edits, and is read without the language model.

It is a broadcast with the model as the policy. A spinal code gives every token a variate, which
depends on the few characters before it, and the variates choose among the tokens. A reader needs
only a tokenizer to recompute the labels of those variates, and an edit spoils just its neighbours.
"""

from mcg.stego.robust._reading import read_robust
from mcg.stego.robust._transformers import logits_processor
from mcg.stego.robust._writing import write_robust

__all__: list[str] = []
