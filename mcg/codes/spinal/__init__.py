"""A spinal code (Perry et al., SIGCOMM 2012): a rateless code, which needs no feedback."""

from mcg.codes.spinal._alignment import Reading
from mcg.codes.spinal._block import MAX_BLOCK_BYTES, MessageBlock
from mcg.codes.spinal._clock_recovery import MAX_DRIFT, MAX_RATE_ERROR, find_clock
from mcg.codes.spinal._decoder import BITS_TO_FIND, Shortfall, SpinalDecoder, bits_needed
from mcg.codes.spinal._detector import Detector
from mcg.codes.spinal._encoder import PERIOD, SpinalCode
from mcg.codes.spinal._position_algorithms import FRAME_SKIPS

__all__: list[str] = []
