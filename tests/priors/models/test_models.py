import json
import shutil

import numpy as np
import pytest
import torch
import transformers

import mcg
from mcg import McgError
from mcg._portable import snapped_softmax
from mcg._utils.files import data_folder
from mcg.coupling import ARIMEC
from mcg.priors import Factored, LanguageModel
from mcg.priors.models import _probabilities, keep_top_k, load_checkpoint

ENGLISH = data_folder("priors") / "english"


@pytest.mark.parametrize(
    ("folder", "tolerance"),
    [("english", 1e-10), ("gpt2", 1e-10), ("llama", 1e-4)],
    indirect=["folder"],
)
def test_cached_logits_match_a_full_pass_of_transformers(folder, tolerance):
    """Stock Llama drops to float32 inside, hence its wider tolerance."""
    default = transformers.AutoModelForCausalLM.from_pretrained(folder, dtype=torch.float64)
    network = load_checkpoint(str(folder)).network
    for tokens in [(0, 5, 9, 300), (0, 5, 9, 300, 7), (0, 5, 8), (0, 5, 9, 300, 7, 1), (4,)]:
        expected = default(torch.tensor([tokens])).logits[0, -1].detach()
        np.testing.assert_allclose(network.logits(tokens)[0], expected, atol=tolerance, rtol=0)


@pytest.mark.parametrize(
    ("folder", "tolerance"), [("english", 0), ("llama", 1e-12)], indirect=["folder"]
)
def test_batches_give_the_logits_of_single_steps(folder, tolerance):
    network, tokens = load_checkpoint(str(folder)).network, tuple(range(300, 320))
    single = [network.logits(tokens[: length + 1])[0] for length in range(20)]
    np.testing.assert_allclose(network.logits(tokens, 20), single, atol=tolerance, rtol=0)


def test_gpt2s_real_vocabulary_is_read_exactly(gpt2):
    vocabulary = load_checkpoint(str(gpt2)).vocabulary
    assert vocabulary.encode(b"Hello world") == [15496, 995]
    for data in (bytes(range(256)), b"<|endoftext|>"):
        assert vocabulary.decode(vocabulary.encode(data)) == data


def test_a_hub_id_is_read_from_the_hubs_cache(gpt2, tmp_path, monkeypatch):
    repository = tmp_path / "models--someone--gpt2"
    shutil.copytree(gpt2, repository / "snapshots" / ("0" * 40))
    (repository / "refs").mkdir()
    (repository / "refs" / "main").write_text("0" * 40)
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_CACHE", str(tmp_path))
    trajectory = mcg.load("CodeCart", prior="someone/gpt2").send("Hello world", seed=0)
    assert mcg.receive(trajectory, prior="someone/gpt2").message == "Hello world"
    with pytest.raises(McgError, match=r"'someone/gpt2', .* only if you name it"):
        mcg.receive(trajectory)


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


@pytest.mark.parametrize("temperature", [1.0, 0.7, 0.001])
def test_a_snapped_row_gives_the_bits_of_the_snapped_softmax(temperature):
    logits = 5 * np.random.default_rng(0).standard_normal(3000)
    logits[:4] = -np.inf, -1e300, logits.max() - 700.0, logits.max() - 699.99
    found = _probabilities.softmax(_probabilities.snap(logits, temperature))
    assert found.tobytes() == snapped_softmax(logits / temperature).tobytes()
    assert (found[0], found[1] > 0) == (0, True)


@pytest.mark.parametrize("count", [1, 5, 50, 93, 94, 2999])
@pytest.mark.parametrize("levels", [3, 400, 10**9])
def test_the_top_k_are_those_of_a_stable_sort(count, levels):
    masses = np.random.default_rng(count).integers(levels, size=3000) / levels
    expected, best = np.zeros(3000), np.argsort(-masses, kind="stable")[:count]
    expected[best] = masses[best]
    assert (keep_top_k(masses, count) == expected).all()


@pytest.mark.parametrize("top_k", [5, None])
def test_skipping_a_priors_zeros_changes_no_symbol(top_k, monkeypatch):
    def play():
        prior = LanguageModel(top_k=top_k, length=12, seed=0)
        message, log_probability = prior.sample()
        coupling = ARIMEC(prior, Factored([[0.6, 0.4]] * 30), seed=0)
        symbols, log_likelihood = coupling.sample_y_given_x(message)
        return (
            message,
            log_probability,
            symbols,
            log_likelihood,
            coupling.estimate_x_given_y(symbols),
        )

    expected = play()
    monkeypatch.delattr(type(LanguageModel().source()), "sparse_probabilities")
    assert play() == expected


@pytest.mark.parametrize("count", [1, 7, 50, 290, 300])
@pytest.mark.parametrize("spread", [0.01, 3.0, 500.0])
def test_the_top_k_of_a_snapped_row_has_the_bits_of_the_plain_way(count, spread):
    logits = np.random.default_rng(0).normal(0, spread, 300)
    logits[::17] = -np.inf
    row = _probabilities.snap(logits, 1.0)
    kept = keep_top_k(_probabilities.softmax(row), count)
    tokens, masses = _probabilities.top_k_of(row, count)
    assert tokens.tolist() == kept.nonzero()[0].tolist()
    assert masses.tolist() == (kept[tokens] / kept[tokens].cumsum()[-1]).tolist()
