"""A spinal code (Perry et al., SIGCOMM 2012): a rateless code, which needs no feedback.

The encoder turns a block of bytes into an endless cycle of pseudorandom uniform variates. A decoder
takes soft decisions on any part of the cycle, finds which part that is by the pilots, and searches
for the block. A rateless code suits a sender that never learns how much was seen, or how well. This
one also looks like plain randomness, so sampling a policy with it leaves the policy as it was.
With a secret, a nonce makes each cycle unrelated to the others.

The labelled code is the same spine for a channel without positions, such as text that is edited.
"""

from mcg.codes.spinal._alignment import FRAME_SKIPS, SoftDecisions
from mcg.codes.spinal._clock_recovery import MAX_DRIFT, MAX_RATE_ERROR, find_clock
from mcg.codes.spinal._decoder import BITS_TO_FIND, Shortfall, SpinalDecoder, bits_needed
from mcg.codes.spinal._detector import BlockTest, Detector
from mcg.codes.spinal._encoder import PERIOD, Nonce, SpinalCode, cycle_of
from mcg.codes.spinal._labelled_code import MAX_LABELLED_BYTES, LabelledCode, LabelledEncoder
from mcg.codes.spinal._labelled_decoder import (
    VARIATE_BINS,
    Observations,
    Searches,
    first_block,
    labelled_searches,
    safety_factor,
)
from mcg.codes.spinal._nonce import NonceSearch, draw_nonce
from mcg.codes.spinal._spine import MAX_BLOCK_BYTES, MessageBlock, Words

__all__: list[str] = []
