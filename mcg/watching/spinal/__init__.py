"""A code that needs no feedback."""

from mcg.watching.spinal._alignment import SLIPS
from mcg.watching.spinal._decoder import BITS_TO_FIND, Decoder, Shortfall, bits_needed
from mcg.watching.spinal._packet import MAX_PACKET_BYTES, Packet
from mcg.watching.spinal._schedule import PERIOD, Schedule

__all__: list[str] = []
