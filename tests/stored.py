"""The golden files: a sample of each thing that a release stored. None is ever rewritten."""

from pathlib import Path

GOLDEN = Path(__file__).parent / "golden"
KEY_FILE = GOLDEN / "keys" / "key"
