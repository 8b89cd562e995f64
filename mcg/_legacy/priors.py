"""Language models as earlier releases loaded them, for reading what those sent.

- Format 1 ignores a GPT-2's stored head, prefers a tokenizer that lies beside a GGUF file, and
  trusts every architecture's cache.
- Releases up to 0.3 ignored an adapter, and had only a fingerprint of the folder's weight files.
- Releases up to 0.4 compiled a model without regard to some of its settings.

A fingerprint, or a message's check, shows which reading was the sender's.
"""

import copy
import json
import os
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from mcg._utils.errors import McgError
from mcg._utils.progress import activity
from mcg.priors._language_model import (
    BYTES,
    LanguageModel,
    PriorLike,
    load_prior,
    prior_difference,
    prior_settings,
)
from mcg.priors.models import Checkpoint, Predictor, Vocabulary, load_checkpoint
from mcg.priors.models._cache import digest_of
from mcg.priors.models._causal_lm import CausalLM
from mcg.priors.models._compiled import CompiledLM
from mcg.priors.models._files import ADAPTER_CONFIG, CONFIG, WEIGHTS, weight_files
from mcg.priors.models._folder import ModelParts, architecture_of, compiled_network, is_compiled
from mcg.priors.models._gpt2 import GPT2
from mcg.priors.models._hub import (
    PINNED_MODELS,
    download,
    find_on_disk,
    hub_entries,
    locate,
    split_precision,
)
from mcg.priors.models._tokenizer import read_tokenizer

# Format 1 took a tokenizer from any of these that lay beside a GGUF file.
_TOKENIZER_FILES = ("*token*", "vocab*", "merges.txt", "*.model", "tekken.json")
# None of these kept release 0.4 from compiling a model.
_IGNORED_SETTINGS = (
    "is_causal",
    "per_layer_config",
    "configuration_files",
    "quantization_config",
    "transformers_weights",
)


def sent_prior(
    prior: PriorLike, description: dict[str, Any], version: int
) -> tuple[LanguageModel | None, str | None]:
    """Load a prior as the sender of a trajectory's header did.

    Returns:
        The model and None, or else a model and the first key in which the description differs.
    """
    for model in prior_readings(prior, version, **prior_settings(description)):
        key = _difference(model, description)
        if key is None:
            break
    return model, key


def prior_readings(prior: PriorLike, version: int, **settings: Any) -> list[LanguageModel | None]:
    """Return each way in which a sender of this format may have loaded it, the likeliest first.

    `prior` and `settings` are those of `load_prior`.
    """
    if isinstance(prior, str | os.PathLike) and prior not in (BYTES, f"{BYTES}:int8"):
        prior = _ReleasedModel(prior, **settings)
    model = load_prior(prior, **settings)
    if model is None:
        return [None]
    ours = model.predictor.checkpoint
    older = _ignoring_settings(ours.path, ours.network.is_int8, ours.hub_id, ours.network)
    checkpoints = [ours, older]
    if version == 1:
        checkpoints = [_checkpoint_of_format_1(older or ours), older, ours]
    return [_with_checkpoint(model, each) for each in checkpoints if each]


def was_misread(model: LanguageModel | None) -> bool:
    """Say whether the releases of format 1 gave other logits for this model's files."""
    network = model.predictor.checkpoint.network if model else None
    return network is not None and _network_of_format_1(network) is not network


class _ReleasedModel(LanguageModel):
    """Also loads what is refused today: a base beside its adapter, or an unsupported setting."""

    @staticmethod
    def _load(name: str) -> Checkpoint:
        model, int8 = split_precision(name)
        path = locate(model, ignored=[ADAPTER_CONFIG]).absolute()
        try:
            return load_checkpoint(name, [ADAPTER_CONFIG])
        except McgError:
            older = _ignoring_settings(path, int8, None if find_on_disk(model) else model)
            if not older:
                raise
            return older


def _with_checkpoint(model: LanguageModel, checkpoint: Checkpoint) -> LanguageModel:
    ours = model.predictor
    if checkpoint is ours.checkpoint:
        return model
    other = copy.copy(model)
    other.predictor = Predictor(checkpoint, ours.prompt, ours.temperature, ours.top_k, ours.top_p)
    return other


def _ignoring_settings(
    path: Path, int8: bool, hub_id: str | None, ours: CausalLM | None = None
) -> Checkpoint | None:
    """Return a folder as release 0.4 compiled it, if it did so and `ours` is not the same.

    It took config.json as it stands, without transformers' defaults and aliases.
    """
    with suppress(Exception):  # If it cannot be read, nothing was sent with it either.
        stated = json.loads((path / CONFIG).read_bytes())
        if isinstance(ours, CompiledLM) and architecture_of(stated).standardised(stated) == stated:
            return None
        heeded = {key: value for key, value in stated.items() if key not in _IGNORED_SETTINGS}
        if is_compiled(path, heeded, int8):
            with activity("Loading the prior"):
                network = compiled_network(path, stated, int8)
            return Checkpoint.of(path, ModelParts(network, stated, read_tokenizer(path)), hub_id)
    return None


def _checkpoint_of_format_1(ours: Checkpoint) -> Checkpoint | None:
    """Return the same files as format 1 reads them, if that differs."""
    path, network, vocabulary = ours.path, _network_of_format_1(ours.network), ours.vocabulary
    if path.is_file() and any(any(path.parent.glob(name)) for name in _TOKENIZER_FILES):
        with activity("Loading the tokenizer"), suppress(Exception):
            from mcg.priors.models._transformers import load_tokenizer

            vocabulary = Vocabulary(load_tokenizer(path, folder=path.parent), network.size)
    if network is ours.network and vocabulary is ours.vocabulary:
        return None
    return replace(ours, network=network, vocabulary=vocabulary)


def _network_of_format_1(network: CausalLM) -> CausalLM:
    if isinstance(network, CompiledLM):
        # It predicts with a GPT-2's embedding, whatever head is stored. It has no 8-bit models.
        if isinstance(network, GPT2) and network.layers.head and not network.is_int8:
            network = network.fork()
            network.layers = network.layers._replace(head=None)
            network._original = network  # noqa: SLF001
        return network
    from mcg.priors.models._transformers import Reuse, TransformersLM

    # It always reuses the cache. Covers still decode, as both ends ask in one order.
    if isinstance(network, TransformersLM) and (
        network.reuse is not Reuse.CACHE or network.context_length != network.stated_length
    ):
        network = network.fork()
        network.reuse, network.context_length = Reuse.CACHE, network.stated_length
    return network


def _difference(model: LanguageModel | None, description: dict[str, Any]) -> str | None:
    key = prior_difference(model, description)
    if model and key == "fingerprint":
        ours = model.predictor.checkpoint
        if description["fingerprint"] in _fingerprints_of_copies(ours):
            return prior_difference(model, description | {"fingerprint": ours.fingerprint})
    return key


def _fingerprints_of_copies(ours: Checkpoint) -> Iterator[str]:
    """Yield the `fingerprint` of other sets of files that have the same weights.

    Those are the files that are loaded, a pinned original's, and all that the hub has.
    """
    if ours.network.is_int8:
        return
    if ours.path.is_dir():
        yield ours.fingerprint_of(digest_of(ours.path / name) for name in weight_files(ours.path))
    for model in PINNED_MODELS:
        if ours.weights_fingerprint == model.weights:
            yield ours.fingerprint_of([bytes.fromhex(model.files[WEIGHTS])])
    if ours.hub_id:
        with suppress(Exception):  # Without the hub, there is just one fewer to offer.
            yield ours.fingerprint_of(_hub_digests(ours.hub_id.partition("@")[0], ours.path.name))


def _hub_digests(repository: str, commit: str) -> list[bytes]:
    """Return the SHA-256 of every weight file that the hub has for a commit, in name order."""
    return [
        bytes.fromhex(entry.lfs.sha256)
        if entry.lfs
        else digest_of(download(repository, commit, [file]) / file)
        for file, entry in sorted(hub_entries(repository, commit).items())
        if file.endswith(".safetensors")
    ]
