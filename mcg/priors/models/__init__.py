"""Loading and running causal language models."""

from mcg.priors.models._checkpoint import is_safe_to_load, load_checkpoint
from mcg.priors.models._diagnosis import ignoring_adapters
from mcg.priors.models._locate import (
    DEFAULT_MODEL,
    absolute_name,
    bundled_models,
    downloadable_models,
)
from mcg.priors.models._lockstep import in_lockstep
from mcg.priors.models._predictor import Context, Predictor
from mcg.priors.models._shared_predictor import SharedPredictor
from mcg.priors.models._snapped import SnappedRow, softmax
from mcg.priors.models._tokenizers import load_vocabulary, vocabulary_of
from mcg.priors.models._top_k import keep_top_k
from mcg.priors.models._vocabulary import Vocabulary

__all__: list[str] = []
