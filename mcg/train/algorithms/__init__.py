"""The learning algorithms, and the networks that they train.

Soft Q-learning and discrete SAC lie one level up, since released models name their modules.
"""

from mcg.train.algorithms._building import (
    algorithm_class,
    build_model,
    constructor_defaults,
    temperature_of,
)
from mcg.train.algorithms._entropy import missed_target
from mcg.train.algorithms._images import has_images
from mcg.train.algorithms._soft_ppo import SoftPPO
from mcg.train.algorithms._table import Expectations, Table, has_true_table
from mcg.train.algorithms._value_iteration import hottest, scan, search, solve
