"""MODEL:int8 is close to its model, is a prior of its own, and has the same bits everywhere."""

import hashlib
import json
import os
import platform
import shutil
import subprocess
import sys

import gguf
import numpy as np
import pytest
import torch
import transformers
from safetensors.numpy import load_file
from scipy.special import log_softmax
from stored import GOLDEN

import mcg
from mcg import McgError
from mcg._utils.files import data_folder
from mcg.eval import sweep
from mcg.priors import LanguageModel
from mcg.priors.models import in_lockstep, load_checkpoint

ENGLISH = data_folder("priors") / "english"
STORED = GOLDEN / "trajectories" / "int8"
MESSAGE = "Meet me at noon, Zoë: 7 o'clock."
TEXT = tuple(37 * index % 300 for index in range(43))
LLAMA_3 = {
    "rope_type": "llama3",
    "factor": 8.0,
    "low_freq_factor": 1.0,
    "high_freq_factor": 4.0,
    "original_max_position_embeddings": 32,
}
# The hashes of the logits of TEXT, which no release may change.
FROZEN = {"english": "c45682788b71a5f5", "llama": "8335a8e2637cfc19"}


def write_llama(folder, dtype=torch.float32, shard="1GB", **options):
    """No library draws its weights. A head's width of 12 leaves a remainder after whole vectors."""
    sizes = {"hidden_size": 48, "intermediate_size": 50, "num_hidden_layers": 2, "vocab_size": 2048}
    heads = {"num_attention_heads": 4, "num_key_value_heads": 2}
    model = transformers.LlamaForCausalLM(transformers.LlamaConfig(**sizes, **heads, **options))
    random = np.random.RandomState(0)
    for name, weight in sorted(model.named_parameters()):
        weight.data.numpy()[:] = random.uniform(-0.3, 0.3, weight.shape) + ("norm" in name)
    model.to(dtype).save_pretrained(folder, max_shard_size=shard)
    shutil.copy(ENGLISH / "tokenizer.json", folder)
    return folder


def write_gpt2_gguf(path):
    """The bundled model, named by the gguf package and laid out as llama.cpp has it."""
    config = json.loads((ENGLISH / "config.json").read_bytes())
    model = json.loads((ENGLISH / "tokenizer.json").read_bytes())["model"]
    writer = gguf.GGUFWriter(path, "gpt2")
    writer.add_context_length(config["n_positions"])
    writer.add_embedding_length(config["n_embd"])
    writer.add_feed_forward_length(4 * config["n_embd"])
    writer.add_block_count(config["n_layer"])
    writer.add_head_count(config["n_head"])
    writer.add_layer_norm_eps(1e-5)
    writer.add_tokenizer_model("gpt2")
    writer.add_token_list(sorted(model["vocab"], key=model["vocab"].get))
    writer.add_token_types([3] + [1] * (len(model["vocab"]) - 1))
    writer.add_token_merges(list(map(" ".join, model["merges"])))
    writer.add_bos_token_id(0)
    writer.add_eos_token_id(0)
    names = gguf.get_tensor_name_map(gguf.MODEL_ARCH.GPT2, config["n_layer"])
    for name, weight in load_file(ENGLISH / "model.safetensors").items():
        stored = np.ascontiguousarray(weight.T if ".c_" in name else weight, np.float32)
        writer.add_tensor(names.get_name(name, try_suffixes=(".weight", ".bias")), stored)
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_tensors_to_file()
    writer.close()
    return path


def logits(name):
    return load_checkpoint(str(name)).network.fork().logits(TEXT, len(TEXT))


def assert_is_close_to_exact(name, original=None):
    """Compare the KL divergence. The exact logits of a Llama's folder come from transformers."""
    exact, rounded = (log_softmax(logits(it), axis=1) for it in (original or name, f"{name}:int8"))
    assert 0 < (np.exp(exact) * (exact - rounded)).sum(axis=1).mean() < 1e-3


@pytest.fixture(scope="module")
def models(tmp_path_factory):
    folder = write_llama(tmp_path_factory.mktemp("llama"), rope_parameters=dict(LLAMA_3))
    return {"english": "english", "llama": folder}


@pytest.mark.parametrize("name", FROZEN)
def test_the_logits_are_close_to_the_exact_ones_and_frozen(name, models):
    assert_is_close_to_exact(models[name])
    found = logits(f"{models[name]}:int8").astype("<f8")
    assert hashlib.sha256(found.tobytes()).hexdigest()[:16] == FROZEN[name]


@pytest.mark.parametrize("name", FROZEN)
def test_the_logits_are_the_same_in_any_batch(name, models):
    expected = logits(f"{models[name]}:int8")
    network = load_checkpoint(f"{models[name]}:int8").network.fork()

    def loop(step):
        for length in range(step, len(TEXT), step):
            yield (network.logits(TEXT[:length], step) == expected[length - step : length]).all()

    assert all(loop(1))
    assert all(in_lockstep(map(loop, (1, 2, 3, 9))))


@pytest.mark.slow
@pytest.mark.parametrize(
    "variables",
    [
        {"NUMBA_CPU_NAME": "generic", "OMP_NUM_THREADS": "3"},
        {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx2"},
    ],
)
@pytest.mark.usefixtures("real_hub")
def test_other_instructions_round_and_multiply_alike(variables, models):
    """Each process has an empty cache, so it rounds the weights by itself."""
    if "NUMBA_CPU_FEATURES" in variables and platform.machine() not in ("x86_64", "AMD64"):
        pytest.skip("AVX2 needs x86-64")
    script = (
        "import hashlib, sys; from mcg.priors.models import load_checkpoint\n"
        "for name in sys.argv[1:]:\n"
        f"    found = load_checkpoint(name + ':int8').network.logits({TEXT}, {len(TEXT)})\n"
        "    print(hashlib.sha256(found.astype('<f8').tobytes()).hexdigest()[:16])"
    )
    numpy = {"NPY_DISABLE_CPU_FEATURES": "X86_V3 X86_V4"} if "OMP_NUM_THREADS" in variables else {}
    command = [sys.executable, "-c", script, *map(str, models.values()), "gpt2"]
    printed = subprocess.check_output(command, env=os.environ | variables | numpy, text=True)
    assert printed.split() == [*FROZEN.values(), "5538bcefecfdba0f"]


def test_a_llama_in_shards_of_bfloat16_with_an_older_config(tmp_path):
    write_llama(tmp_path, torch.bfloat16, "50KB", tie_word_embeddings=True)
    config = json.loads((tmp_path / "config.json").read_bytes())
    del config["rope_parameters"], config["head_dim"]
    config |= {"rope_theta": 50.0, "rope_scaling": {"type": "linear", "factor": 3.0}}
    (tmp_path / "config.json").write_text(json.dumps(config))
    assert len(list(tmp_path.glob("*.safetensors"))) > 1
    assert_is_close_to_exact(tmp_path)


def test_gguf_files_of_both_architectures(make_gguf, tmp_path):
    assert_is_close_to_exact(make_gguf(tmp_path / "a.gguf", key_heads=1, own_head=True))
    assert_is_close_to_exact(make_gguf(tmp_path / "b.gguf"))
    assert_is_close_to_exact(write_gpt2_gguf(tmp_path / "c.gguf"), original="english")


def test_a_model_without_blocks(edited_model):
    assert_is_close_to_exact(edited_model("config.json", lambda config: config.update(n_layer=0)))


def test_a_stored_head_is_used(own_head):
    assert_is_close_to_exact(own_head)


@pytest.mark.parametrize("coupler", ["arimec", "interval"])
def test_golden_trajectory(coupler):
    golden = mcg.Trajectory.load(STORED / f"english.{coupler}.npz")
    assert mcg.receive(golden).message == MESSAGE
    sent = mcg.load(
        "CodeCart", prior="english:int8", coupler=coupler, whiten=coupler == "interval"
    ).send(MESSAGE, seed=0)
    assert np.array_equal(sent.actions, golden.actions)


def test_neither_precision_stands_in_for_the_other():
    for sent, given in [("english:int8", "english"), ("english", "english:int8")]:
        trajectory = mcg.load("CodeCart", prior=sent).send("Noon.", seed=0)
        with pytest.raises(McgError, match=f"the prior differs .* {sent!r}, and {given!r}"):
            mcg.receive(trajectory, prior=given)


def test_a_saved_copy_is_the_same_prior(tmp_path):
    model = transformers.AutoModelForCausalLM.from_pretrained(ENGLISH, dtype=torch.float32)
    model.save_pretrained(tmp_path, max_shard_size="1MB")
    shutil.copy(ENGLISH / "tokenizer.json", tmp_path)
    assert mcg.receive(STORED / "english.arimec.npz", prior=f"{tmp_path}:int8").message == MESSAGE


def test_a_sweep_finds_a_relative_folder(tmp_path, monkeypatch):
    shutil.copytree(ENGLISH, tmp_path / "mine")
    monkeypatch.chdir(tmp_path)
    (row,) = sweep("CodeCart", prior="mine:int8", tokens=[5], games=1)
    assert row["token_error_rate"] == 0


@pytest.mark.skipif(os.name == "nt", reason="a name cannot hold a colon there")
def test_a_folder_whose_own_name_ends_so_stays_exact(tmp_path):
    assert (logits(shutil.copytree(ENGLISH, tmp_path / "mine:int8")) == logits("english")).all()


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"model_type": "mistral"}, "only GPT-2 and Llama models run in 8 bits, and it is mistral"),
        ({"hidden_act": "gelu"}, "its hidden_act is not supported in 8 bits"),
        ({"rope_scaling": {"type": "yarn"}}, "its rope_type is not supported"),
        ({"hidden_size": "48"}, "its hidden_size must be a positive integer, not '48'"),
        ({"num_hidden_layers": 3}, "its weights lack model.layers.2"),
        ({"num_key_value_heads": 4}, r"k_proj.weight has the shape \(24, 48\)"),
        ({"num_key_value_heads": 3}, "do not have the sizes of a Llama's"),
    ],
)
def test_what_cannot_be_rounded_is_refused(change, cause, models, tmp_path):
    path = shutil.copytree(models["llama"], tmp_path / "changed") / "config.json"
    path.write_text(json.dumps(json.loads(path.read_bytes()) | change))
    with pytest.raises(McgError, match=cause):
        LanguageModel(f"{path.parent}:int8")


def test_uniform_bytes_cannot_be_rounded():
    with pytest.raises(McgError, match="no weights to round"):
        mcg.load("CodeCart", prior="bytes:int8")


@pytest.mark.parametrize("name", ["gpt2:int4", "english:INT8", "english:int8:int8"])
def test_another_ending_is_refused(name):
    with pytest.raises(McgError, match="only :int8 may follow a name"):
        LanguageModel(name)
