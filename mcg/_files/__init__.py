"""The file system, with errors that name the path."""

from mcg._files._places import PathLike, cache_folder, data_folder
from mcg._files._reading import StandardInput, read_bytes, read_lines, read_text, why_unreadable
from mcg._files._writing import atomic_file, atomic_folder, check_writable
