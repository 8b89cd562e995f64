import json
import shutil

import gguf
import numpy as np
import pytest
import transformers
from safetensors.numpy import load_file, save_file

from mcg._utils.files import data_folder

ENGLISH = data_folder("priors") / "english"


def write_own_head(folder):
    """The bundled model, with a stored head that is not its embedding."""
    shutil.copytree(ENGLISH, folder)
    weights = load_file(folder / "model.safetensors")
    weights["lm_head.weight"] = weights["transformer.wte.weight"] / 2
    save_file(weights, folder / "model.safetensors", {"format": "pt"})
    return folder


def write_bert(folder):
    """A model whose earlier logits change with later tokens. No library draws its weights."""
    sizes = {"hidden_size": 16, "intermediate_size": 16, "num_attention_heads": 2}
    config = transformers.BertConfig(vocab_size=2048, num_hidden_layers=1, **sizes)
    model, random = transformers.BertLMHeadModel(config), np.random.RandomState(0)
    for _, weight in sorted(model.named_parameters()):
        weight.data.numpy()[:] = random.uniform(-1, 1, weight.shape)
    model.save_pretrained(folder)
    shutil.copy(ENGLISH / "tokenizer.json", folder)
    return folder


def write_gguf(path, scale=1.0, architecture="llama", key_heads=2, own_head=False):
    """A quantised model with the bundled tokenizer's first 300 tokens."""
    model = json.loads((ENGLISH / "tokenizer.json").read_bytes())["model"]
    tokens = sorted(model["vocab"], key=model["vocab"].get)[:300]
    writer = gguf.GGUFWriter(path, architecture)
    writer.add_context_length(64)
    writer.add_embedding_length(32)
    writer.add_feed_forward_length(32)
    writer.add_block_count(1)
    writer.add_head_count(2)
    writer.add_head_count_kv(key_heads)
    writer.add_layer_norm_rms_eps(1e-5)
    writer.add_tokenizer_model("gpt2")
    writer.add_token_list(tokens)
    writer.add_token_types([3] + [1] * 299)
    writer.add_token_merges([" ".join(pair) for pair in model["merges"] if "".join(pair) in tokens])
    writer.add_bos_token_id(0)
    writer.add_eos_token_id(0)
    layers = ["attn_q", "attn_k", "attn_v", "attn_output", "ffn_gate", "ffn_up", "ffn_down"]
    random, kind = np.random.RandomState(0), gguf.GGMLQuantizationType.Q4_1
    sizes = {"token_embd": 300} | {f"blk.0.{layer}": 32 for layer in layers}
    sizes |= {"blk.0.attn_k": 16 * key_heads, "blk.0.attn_v": 16 * key_heads}
    for name, rows in (sizes | ({"output": 300} if own_head else {})).items():
        weight = np.float32(scale * random.uniform(-0.4, 0.4, (rows, 32)))
        writer.add_tensor(f"{name}.weight", gguf.quantize(weight, kind), raw_dtype=kind)
        if architecture == "qwen2" and name[-2:] in ("_q", "_k", "_v"):
            writer.add_tensor(f"{name}.bias", weight[:, 0].copy())
    for name in ("output_norm", "blk.0.attn_norm", "blk.0.ffn_norm"):
        writer.add_tensor(f"{name}.weight", np.ones(32, np.float32))
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_tensors_to_file()
    writer.close()
    return path


def write_crowded_gguf(folder):
    """A GGUF file in a folder that holds another model's tokenizer and settings."""
    folder.mkdir()
    shutil.copy(ENGLISH / "config.json", folder)
    tokenizer = json.loads((ENGLISH / "tokenizer.json").read_bytes())
    ids = tokenizer["model"]["vocab"]
    ids["e"], ids["t"] = ids["t"], ids["e"]
    (folder / "tokenizer.json").write_text(json.dumps(tokenizer))
    return write_gguf(folder / "tiny.gguf")


@pytest.fixture(scope="session")
def own_head(tmp_path_factory):
    return write_own_head(tmp_path_factory.mktemp("own_head") / "model")


@pytest.fixture(scope="session")
def crowded_gguf(tmp_path_factory):
    return write_crowded_gguf(tmp_path_factory.mktemp("gguf") / "downloads")


@pytest.fixture
def bert(tmp_path):
    return write_bert(tmp_path)


@pytest.fixture
def make_gguf():
    return write_gguf
