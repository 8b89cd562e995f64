"""A compiled model follows each setting of its config.json that transformers does, or names it."""

import json
import shutil

import numpy as np
import pytest
import torch
import transformers
from stored import GOLDEN

import mcg
from mcg import McgError
from mcg._legacy.priors import sent_prior
from mcg._utils.files import data_folder
from mcg.priors import LanguageModel
from mcg.priors.models import load_checkpoint

pytestmark = pytest.mark.filterwarnings("ignore:.* not a causal language model")

ENGLISH = data_folder("priors") / "english"
# Made at commit d2c8178, which compiled these models without regard to their changes.
RELEASED = GOLDEN / "priors" / "ignored-settings"
TEXT = tuple(range(3, 23))
OMIT = object()
ROPE = {"rope_type": "llama3", "factor": 8.0, "low_freq_factor": 1.0, "high_freq_factor": 4.0}
LENGTH = "original_max_position_embeddings"
IGNORED = {
    "not-causal": ("english", "", {"is_causal": False}),
    "not-causal-int8": ("english", ":int8", {"is_causal": False}),
    "alias": ("english", "", {"num_hidden_layers": 3}),
    "misfit": ("english", "", {"n_positions": 64}),
    "rope": ("llama", ":int8", {"rope_parameters": ROPE | {LENGTH: 16}, LENGTH: 48}),
    "no-ends": ("llama", ":int8", {"bos_token_id": OMIT, "eos_token_id": OMIT}),
}


def write_model(folder, family, change):
    """The bundled model, or a Llama whose weights no library draws, with changed settings."""
    if family == "english":
        shutil.copytree(ENGLISH, folder)
    else:
        sizes = {"hidden_size": 32, "intermediate_size": 32, "max_position_embeddings": 64}
        counts = {"vocab_size": 2048, "num_hidden_layers": 2, "num_attention_heads": 2}
        model = transformers.LlamaForCausalLM(transformers.LlamaConfig(**sizes, **counts))
        random = np.random.RandomState(0)
        for name, weight in sorted(model.named_parameters()):
            weight.data.numpy()[:] = random.uniform(-0.3, 0.3, weight.shape) + ("norm" in name)
        model.save_pretrained(folder)
        shutil.copy(ENGLISH / "tokenizer.json", folder)
    config = json.loads((folder / "config.json").read_bytes()) | change
    config = {key: value for key, value in config.items() if value is not OMIT}
    (folder / "config.json").write_text(json.dumps(config))
    return folder


@pytest.mark.parametrize(
    ("family", "change"),
    [
        ("english", {"is_causal": False}),
        ("english", {"num_hidden_layers": 3, "num_attention_heads": 10}),
        ("english", {"n_head": OMIT, "num_attention_heads": 5}),
        ("english", {"reorder_and_upcast_attn": True, "sliding_window": 4}),
        ("llama", {"rope_parameters": ROPE}),
        ("llama", {"rope_parameters": ROPE | {LENGTH: 16}, LENGTH: 48}),
        ("llama", {"rope_scaling": ROPE, "rope_parameters": OMIT, LENGTH: 8}),
        ("llama", {"partial_rotary_factor": 0.5, "sliding_window": 4}),
        ("llama", {"bos_token_id": OMIT, "eos_token_id": OMIT}),
    ],
)
def test_a_setting_is_followed(family, change, tmp_path):
    folder = write_model(tmp_path / "model", family, change)
    theirs = transformers.AutoModelForCausalLM.from_pretrained(folder, dtype=torch.float64)
    expected = theirs(torch.tensor([TEXT])).logits[0, -1].detach().numpy()
    ours = load_checkpoint(f"{folder}:int8" if family == "llama" else str(folder))
    error = (ours.network.logits(TEXT)[0] - expected).std() / expected.std()
    assert error < (0.03 if family == "llama" else 1e-6)
    assert (ours.start, ours.ends) == (theirs.config.bos_token_id, [theirs.config.eos_token_id])


def test_the_weights_that_the_settings_name_are_loaded(own_head, tmp_path):
    change = {"transformers_weights": "tuned.safetensors"}
    folder = write_model(tmp_path / "model", "english", change)
    shutil.copy(own_head / "model.safetensors", folder / "tuned.safetensors")
    found, expected = (load_checkpoint(str(it)).network.logits(TEXT) for it in (folder, own_head))
    np.testing.assert_allclose(found, expected, atol=1e-9, rtol=0)


@pytest.mark.parametrize(
    ("family", "change"),
    [
        ("english", {"is_causal": False}),
        ("english", {"per_layer_config": {"0": {"n_head": 10}}}),
        ("english", {"configuration_files": ["config.4.0.0.json"]}),
        ("english", {"n_positions": 64}),
        ("english", {"n_inner": 64}),
        ("llama", {"is_causal": False}),
        ("llama", {"vocab_size": 100}),
        ("llama", {"partial_rotary_factor": 0.5, "rope_parameters": ROPE}),
        ("llama", {"rope_parameters": {"full_attention": ROPE}}),
    ],
)
def test_a_setting_that_is_not_followed_is_named(family, change, tmp_path):
    folder = write_model(tmp_path / "model", family, change)
    with pytest.raises(McgError, match=f"its {next(iter(change))} (is not supported|does not fit)"):
        LanguageModel(f"{folder}:int8")


@pytest.mark.parametrize("name", IGNORED)
def test_what_was_sent_while_a_setting_was_ignored_is_still_read(name, tmp_path):
    family, precision, change = IGNORED[name]
    model = f"{write_model(tmp_path / 'model', family, change)}{precision}"
    assert mcg.receive(RELEASED / f"{name}.npz", prior=model).message == " the the the"
    header = mcg.Trajectory.load(RELEASED / f"{name}.npz").header
    assert sent_prior(model, header["prior"], header["format_version"])[1] is None
    cover = (RELEASED / f"{name}.txt").read_text("utf-8")
    assert mcg.stego.reveal(cover, model=model, prior=model) == " the"
