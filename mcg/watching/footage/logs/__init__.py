"""The general parser of logs: tables of numbers, in text, from any program."""

from mcg.watching.footage.logs._cells import number
from mcg.watching.footage.logs._columns import split_columns
from mcg.watching.footage.logs._log import LOG_SUFFIXES, Log, write_log
from mcg.watching.footage.logs._signal_file import (
    MAX_SIGNAL_DIMENSIONS,
    MAX_SIGNAL_VALUES,
    SIGNAL_BOUND,
    SIGNAL_DECIMALS,
    read_signal,
    write_signal,
)

__all__: list[str] = []
