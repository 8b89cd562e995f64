"""What a message costs."""

import math

from mcg.codes._code import FORMAT_VERSION
from mcg.codes._message import Message, Payload
from mcg.codes._text_code import code_for
from mcg.coupling import Belief, CouplerConfig
from mcg.priors import PriorLike, load_prior


def message_bits(message: Message, prior: PriorLike = None) -> float:
    """Return the bits that a message takes under a prior, with its kind, end and 40-bit check."""
    code = code_for(load_prior(prior), CouplerConfig("interval"), version=FORMAT_VERSION)
    symbols = code.encode(Payload.of(message))
    return -Belief([], code.space().source).log_probability(symbols) / math.log(2)
