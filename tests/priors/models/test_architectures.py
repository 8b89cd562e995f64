import io
import json
import logging
import shutil
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
import transformers
from safetensors.numpy import save_file

import mcg
from mcg import McgError
from mcg._utils.files import data_folder
from mcg.priors import LanguageModel
from mcg.priors.models import load_checkpoint
from mcg.priors.models._transformers import Reuse

TOKENIZER = data_folder("priors") / "english" / "tokenizer.json"
SMALL = {"hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2, "vocab_size": 2048}
LONGROPE = {"rope_type": "longrope", "short_factor": [1.0] * 4, "long_factor": [3.0] * 4}


def random_model(folder, family, **options):
    torch.manual_seed(0)
    tokens = {"bos_token_id": 0, "eos_token_id": 0, "pad_token_id": 1}
    shape = {"max_position_embeddings": 24, "intermediate_size": 32, "initializer_range": 0.2}
    config = transformers.AutoConfig.for_model(family, **SMALL, **tokens, **shape, **options)
    model = transformers.AutoModelForCausalLM.from_config(config, experts_implementation="eager")
    model.save_pretrained(folder)
    shutil.copy(TOKENIZER, folder)
    return model.eval()


@pytest.mark.parametrize(
    ("family", "options", "reuse"),
    [
        ("bert", {}, Reuse.NOTHING),
        ("roberta", {"is_decoder": True}, Reuse.PASS),
        ("mamba", {}, Reuse.STEP),
        ("mixtral", {"num_key_value_heads": 2}, Reuse.CACHE),
        (
            "phi3",
            {"rope_parameters": LONGROPE, "original_max_position_embeddings": 10},
            Reuse.NOTHING,
        ),
    ],
)
def test_logits_do_not_depend_on_how_they_are_asked_for(family, options, reuse, tmp_path):
    default = random_model(tmp_path, family, **options)
    network, text = load_checkpoint(str(tmp_path)).network, (0, 7, 1, *range(300, 321))
    assert network.reuse == reuse
    for length, count in [(5, 4), (6, 1), (12, 5), (9, 1), (network.context_length, 2)]:
        for end, found in enumerate(network.logits(text[:length], count), length - count + 1):
            np.testing.assert_allclose(found, network.fork().logits(text[:end])[0], atol=1e-12)
        expected = default(torch.tensor([text[:length]])).logits[0, -1].detach()
        np.testing.assert_allclose(found, expected, atol=1e-4)


def test_a_message_under_roberta_is_read_past_its_context(tmp_path):
    random_model(tmp_path, "roberta")
    prior, message = LanguageModel(tmp_path, temperature=5), " something" * 25
    trajectory = mcg.load("CodeCart", prior=prior, coupler="interval").send(message, seed=0)
    assert mcg.receive(trajectory, prior=tmp_path).message == message


def test_a_model_that_never_repeats_itself_is_refused(tmp_path, monkeypatch):
    random_model(tmp_path, "bert")
    monkeypatch.setattr(torch.nn.Dropout, "forward", lambda _, x: x + torch.rand_like(x))
    with pytest.raises(McgError, match="different logits each time"):
        LanguageModel(tmp_path)


def test_loading_prints_nothing_and_changes_nothing_for_other_threads(tmp_path, monkeypatch, capfd):
    other = random_model(tmp_path, "bert")  # Building one logs a warning.
    log, build, seen = io.StringIO(), transformers.BertLMHeadModel.post_init, []
    monkeypatch.setattr(logging.getLogger("transformers"), "handlers", [logging.StreamHandler(log)])

    def look():
        transformers.logging.get_logger().warning("Heard")
        other.cls.predictions.decoder.weight = torch.nn.Parameter(torch.zeros(1))
        other.tie_weights()
        tied = other.cls.predictions.decoder.weight is other.get_input_embeddings().weight
        return torch.zeros(1).dtype, sys.stderr, torch.linspace, tied

    def build_and_look(model):
        build(model)
        with ThreadPoolExecutor(1) as pool:
            seen.append(pool.submit(look).result())

    monkeypatch.setattr(transformers.BertLMHeadModel, "post_init", build_and_look)
    before = look()
    capfd.readouterr()
    LanguageModel(tmp_path)
    assert [*seen, look()] == [before, before]
    assert (log.getvalue(), capfd.readouterr().err) == ("Heard\n" * 3, "")


def test_no_kernel_is_asked_of_the_hub(tmp_path, monkeypatch):
    """GPT-Neo asks as it is imported, so its files are written without it."""
    asked = []
    monkeypatch.setattr(
        pytest.importorskip("kernels"), "get_kernel", lambda *a, **_: asked.append(a)
    )
    config = {"model_type": "gpt_neo", "num_layers": 1, "attention_types": [[["global"], 1]]}
    kernel = {"attn_implementation": "kernels-community/flash-attn2", "num_heads": 2}
    (tmp_path / "config.json").write_text(json.dumps(config | kernel | {"hidden_size": 2}))
    save_file({"other": np.zeros(1)}, tmp_path / "model.safetensors")
    with pytest.raises(McgError, match="its weights lack"):
        LanguageModel(tmp_path)
    assert not asked
