"""What a run tells its user: learning curves, and the result beside the goal."""

from mcg.train.reporting._curves import Rows, add_point, open_logger, write_curves
from mcg.train.reporting._report import Report
