"""Loading and running causal language models."""

from mcg.priors.models._checkpoint import (
    Checkpoint,
    is_safe_to_load,
    load_checkpoint,
)
from mcg.priors.models._hub import DEFAULT_MODEL, absolute_name, bundled_models, downloadable_models
from mcg.priors.models._predictor import Context, Predictor, SharedPredictor
from mcg.priors.models._probabilities import SnappedRow, keep_top_k, softmax
from mcg.priors.models._threads import in_lockstep
from mcg.priors.models._tokenizer import Vocabulary, load_vocabulary, vocabulary_of

__all__: list[str] = []
