import json
import math
import shutil

import numpy as np
import pytest
import torch
import transformers

import mcg
from mcg import McgError
from mcg._files import data_folder
from mcg.coupling import ARIMEC, TIMEC
from mcg.priors import Factored, LanguageModel, Tabular, UniformBytes
from mcg.priors._checkpoint import load_checkpoint
from mcg.priors._gpt2 import GPT2

ENGLISH = data_folder("agents") / "english"


@pytest.fixture
def folder(request):
    return ENGLISH if request.param == "english" else request.getfixturevalue(request.param)


def test_tables_by_hand():
    assert Tabular([0.25, 0.75]).evaluate([1]) == math.log(0.75)
    assert Factored([[0.5, 0.5], [0.1, 0.9]]).evaluate([0, 1]) == pytest.approx(math.log(0.45))
    assert UniformBytes(3).evaluate([1, 2]) == -math.inf
    sample, likelihood = UniformBytes(3, seed=0).sample()
    assert (len(sample), likelihood) == (3, pytest.approx(-24 * math.log(2)))
    assert TIMEC(Tabular([0.5, 0.5]), UniformBytes(1)).estimate_x_given_y([7])[1] == 0
    with pytest.raises(McgError, match="distribution sums to 2"):
        Tabular([1, 1])


@pytest.mark.parametrize(
    ("folder", "tolerance"),
    [("english", 1e-10), ("gpt2", 1e-10), ("llama", 1e-4)],
    indirect=["folder"],
)
def test_cached_logits_match_a_full_pass_of_transformers(folder, tolerance):
    """Stock Llama drops to float32 inside, hence its wider tolerance."""
    stock = transformers.AutoModelForCausalLM.from_pretrained(folder, dtype=torch.float64)
    network = load_checkpoint(str(folder)).network
    for tokens in [(0, 5, 9, 300), (0, 5, 9, 300, 7), (0, 5, 8), (0, 5, 9, 300, 7, 1), (4,)]:
        expected = stock(torch.tensor([tokens])).logits[0, -1].detach()
        np.testing.assert_allclose(network.logits(tokens)[0], expected, atol=tolerance, rtol=0)


@pytest.mark.parametrize(
    ("folder", "tolerance"), [("english", 0), ("llama", 1e-12)], indirect=["folder"]
)
def test_batches_give_the_logits_of_single_steps(folder, tolerance):
    network, tokens = load_checkpoint(str(folder)).network, tuple(range(300, 320))
    single = [network.logits(tokens[: length + 1])[0] for length in range(20)]
    np.testing.assert_allclose(network.logits(tokens, 20), single, atol=tolerance, rtol=0)


def test_prompt_temperature_and_top_k_match_transformers():
    tokens = transformers.AutoTokenizer.from_pretrained(ENGLISH)("<|endoftext|>I went to").input_ids
    stock = transformers.AutoModelForCausalLM.from_pretrained(ENGLISH)
    top = (stock(torch.tensor([tokens])).logits[0, -1].detach() / 0.7).topk(5)
    masses = LanguageModel(prompt="I went to", temperature=0.7, top_k=5).conditional([])
    assert set(np.flatnonzero(masses)) == set(top.indices.tolist())
    np.testing.assert_allclose(masses[top.indices], top.values.softmax(0), rtol=0.02)


@pytest.mark.parametrize("coupler", ["arimec", "interval"])
def test_a_sender_scores_its_own_message_in_batches(coupler, monkeypatch):
    forward, passes = GPT2._forward, []
    monkeypatch.setattr(
        GPT2, "_forward", lambda *given: passes.append(given[-1]) or forward(*given)
    )
    mcg.load("CodeCart", coupler=coupler).sender("We went to the house again. " * 10)
    assert sum(passes) > 70
    assert len(passes) == 3


def test_a_language_model_is_a_marginal():
    coupling = ARIMEC(LanguageModel(length=6), LanguageModel(prompt="It was", length=30), seed=0)
    (x, y), _ = coupling.sample()
    assert (len(x), len(y)) == (6, 30)
    assert coupling.estimate_x_given_y(y)[0] == x


@pytest.mark.parametrize("coupler", ["arimec", "interval"])
@pytest.mark.parametrize("folder", ["gpt2", "llama"], indirect=True)
def test_other_models_carry_text_around_their_context_length(folder, coupler):
    # Random weights are dearer than bytes, unless the tokens are long.
    game = mcg.load("CodeCart", prior=LanguageModel(folder, temperature=5), coupler=coupler)
    for count in (22, 23, 24, 70):
        message = " something" * count
        trajectory = game.send(message, seed=count)
        assert mcg.receive(trajectory, prior=folder).message == message
        assert len(trajectory) < 5 * len(message) + 500


def test_gpt2s_real_vocabulary_is_read_exactly(gpt2):
    vocabulary = load_checkpoint(str(gpt2)).vocabulary
    assert vocabulary.spell(b"Hello world") == [15496, 995]
    for data in (bytes(range(256)), b"<|endoftext|>"):
        assert vocabulary.join(vocabulary.spell(data)) == data


def test_a_hub_id_is_read_from_the_hubs_cache(gpt2, tmp_path, monkeypatch):
    repository = tmp_path / "models--gpt2"
    shutil.copytree(gpt2, repository / "snapshots" / ("0" * 40))
    (repository / "refs").mkdir()
    (repository / "refs" / "main").write_text("0" * 40)
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_CACHE", str(tmp_path))
    trajectory = mcg.load("CodeCart", prior="gpt2").send("Hello world", seed=0)
    assert mcg.receive(trajectory, prior="gpt2").message == "Hello world"
    with pytest.raises(McgError, match=r"'gpt2', .* only if you name it"):
        mcg.receive(trajectory)


def test_a_normalising_tokenizer_leaves_the_message_alone(edited_model):
    steps = {"type": "Sequence", "normalizers": [{"type": "NFKC"}, {"type": "Lowercase"}]}
    prior = edited_model("tokenizer.json", lambda tokenizer: tokenizer.update(normalizer=steps))
    message = "Meet Me at the ﬁrst door of the house, and do not be late."
    assert mcg.receive(mcg.load("CodeCart", prior=prior).send(message, seed=0)).message == message


def test_a_damaged_model_is_refused(tmp_path):
    folder = shutil.copytree(ENGLISH, tmp_path / "model")
    config = json.loads((folder / "config.json").read_text())
    (folder / "config.json").write_text(json.dumps(config | {"n_head": 7}))
    with pytest.raises(McgError, match="shapes of a GPT-2"):
        LanguageModel(folder)
    (folder / "model.safetensors").write_bytes(b"cut")
    with pytest.raises(McgError, match="cannot load the prior"):
        LanguageModel(folder)
    (folder / "model.safetensors").rename(folder / "pytorch_model.bin")
    with pytest.raises(McgError, match="pickled ones are never read"):
        LanguageModel(folder)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"temperature": 0}, "temperature"),
        ({"top_k": 0}, "top_k"),
        ({"prompt": "a " * 200}, "room"),
    ],
)
def test_bad_settings_are_named(options, cause):
    with pytest.raises(McgError, match=cause):
        LanguageModel(**options)


def test_a_trained_prior_learns_its_text_however_the_file_was_saved(cli, refused, tmp_path):
    lines = ["The café is closed today.", "Bring the señor his hat."] * 20
    options = "--steps", 40, "--layers", 1, "--width", 32, "--vocabulary", 300
    (tmp_path / "clean.txt").write_text("\n".join(lines), "utf-8")
    (tmp_path / "wide.txt").write_bytes("\r\n\r\n".join(lines).encode("utf-16"))
    (tmp_path / "legacy.txt").write_text("\n".join(lines), "cp1252")
    assert cli("train-prior", "clean.txt", "-o", "clean", *options)[0] == 0
    assert cli("train-prior", "wide.txt", "-o", "wide", *options)[0] == 0
    assert load_checkpoint("clean").fingerprint == load_checkpoint("wide").fingerprint
    assert "line 1: byte 0xe9" in refused("train-prior", "legacy.txt", "-o", "legacy")
    assert "already exists" in refused("train-prior", "clean.txt", "-o", "clean")

    tokens = load_checkpoint("clean").vocabulary.spell(lines[0].encode())
    likelihood = LanguageModel("clean", length=len(tokens), top_k=None).evaluate(tokens)
    assert likelihood > 0.5 * len(tokens) * math.log(1 / 300)
    cli("send", "CodeCart", lines[0], "-o", "run.npz", "--prior", "clean", "--seed", 0)
    assert cli("receive", "run.npz")[1] == lines[0].encode()
