"""Loading and running causal language models."""

from mcg.models._checkpoint import is_safe_to_load, load_checkpoint
from mcg.models._diagnosis import ignoring_adapters
from mcg.models._locate import DEFAULT_MODEL, absolute_name, bundled_models, downloadable_models
from mcg.models._lockstep import in_lockstep
from mcg.models._predictor import Context, Predictor
from mcg.models._shared_predictor import SharedPredictor
from mcg.models._snapped import SnappedRow, softmax
from mcg.models._tokenizers import load_vocabulary, vocabulary_of
from mcg.models._top_k import keep_top_k
from mcg.models._vocabulary import Vocabulary

__all__: list[str] = []
