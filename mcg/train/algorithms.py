"""The module paths that the pickles in older saved `SoftPPO` models name."""

import sys

from mcg.train import _actor_critic, _images

sys.modules[f"{__name__}._actor_critic"] = _actor_critic
sys.modules[f"{__name__}._images"] = _images
