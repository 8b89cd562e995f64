"""A spinal code (Perry et al., SIGCOMM 2012): a rateless code, which needs no feedback."""

from mcg.watching.spinal._alignment import Reading
from mcg.watching.spinal._block import MAX_BLOCK_BYTES, MessageBlock
from mcg.watching.spinal._clock import MAX_DRIFT, MAX_RATE_ERROR, find_clock
from mcg.watching.spinal._code import PERIOD, SpinalCode
from mcg.watching.spinal._decoder import BITS_TO_FIND, Shortfall, SpinalDecoder, bits_needed
from mcg.watching.spinal._detector import Detector
from mcg.watching.spinal._inference import FRAME_SKIPS

__all__: list[str] = []
