"""Import these names from `mcg.watching.footage`."""

from mcg.watching.footage import (  # noqa: F401
    LOG_SUFFIXES,
    MAX_SIGNAL_DIMENSIONS,
    MAX_SIGNAL_VALUES,
    SIGNAL_BOUND,
    SIGNAL_DECIMALS,
    Log,
    read_signal,
    split_columns,
    write_log,
    write_signal,
)
