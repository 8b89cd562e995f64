"""Robust text from transformers' own `generate`."""

import numpy as np
import pytest
import torch
import transformers

from mcg import McgError
from mcg._utils.files import data_folder
from mcg.stego import Key, logits_processor, reveal

KEY = Key(bytes(range(32)))
FOLDER = data_folder("priors") / "english"


@pytest.fixture(scope="module")
def tokenizer():
    tokenizer = transformers.AutoTokenizer.from_pretrained(FOLDER, padding_side="left")
    tokenizer.pad_token = tokenizer.eos_token
    return tokenizer


@pytest.fixture(scope="module")
def model():
    return transformers.AutoModelForCausalLM.from_pretrained(FOLDER).eval()


@pytest.fixture
def generate(model, tokenizer, monkeypatch):
    monkeypatch.setattr("secrets.token_bytes", np.random.default_rng(0).bytes)

    def run(prompts, tokens, *processors, **options):
        batch = tokenizer(prompts, return_tensors="pt", padding=True)
        options = {"do_sample": True, "min_new_tokens": tokens, "pad_token_id": 0} | options
        ids = model.generate(
            **batch, max_new_tokens=tokens, logits_processor=list(processors), **options
        )
        return ids[:, batch["input_ids"].shape[1] :]

    return run


def test_every_text_of_a_padded_batch_is_read(generate, tokenizer):
    processor = logits_processor("hi", KEY, tokenizer)
    generate(["An earlier call"], 5, processor)
    ids = generate(["He", "It was a dark and stormy night, and"], 112, processor)
    for text in tokenizer.batch_decode(ids):
        assert reveal(text, KEY, model=tokenizer, robust=True) == "hi"


@pytest.mark.parametrize(
    "options", [{"top_k": 1}, {"top_p": 1e-6}, {"temperature": 1e-4}, {"min_p": 1.0}]
)
def test_the_settings_of_generate_apply_before_the_choice(generate, tokenizer, options):
    """Each leaves one token, and `generate` runs it after the processor."""
    processor = logits_processor("hi", KEY, tokenizer)
    greedy = generate(["It was"], 8, do_sample=False)
    assert torch.equal(generate(["It was"], 8, processor, **options), greedy)


def test_each_row_of_each_call_has_a_nonce_of_its_own_whatever_the_seed(generate, tokenizer):
    processor, nonces, rows = logits_processor("hi", KEY, tokenizer), set(), []
    for _ in range(2):
        torch.manual_seed(0)
        rows.append(generate(["He"], 6, processor, num_return_sequences=4))
        nonces |= {sampler._encoder.nonce for sampler in processor._samplers}
    assert len(nonces) == len(torch.cat(rows).unique(dim=0)) == 8


def test_greedy_decoding_is_refused(generate, tokenizer):
    with pytest.raises(McgError, match="pass do_sample=True"):
        generate(["He"], 1, logits_processor("hi", KEY, tokenizer), do_sample=False)


def test_a_generate_with_another_loop_is_refused(generate, tokenizer, model, monkeypatch):
    def loop(model, input_ids, logits_processor, **_):
        return logits_processor(input_ids, model(input_ids).logits[:, -1])

    processor = logits_processor("hi", KEY, tokenizer)
    with pytest.raises(McgError, match="cannot see how this call of generate samples"):
        generate(["He"], 2, processor, custom_generate=loop)
    monkeypatch.setattr(type(model), "_sample", loop)
    with pytest.raises(McgError, match="cannot see how this call of generate samples"):
        generate(["He"], 2, processor)


def test_what_it_cannot_follow_is_refused(generate, tokenizer, model):
    processor = logits_processor("hi", KEY, tokenizer)
    for options in ({"num_beams": 2}, {"prompt_lookup_num_tokens": 2}, {"assistant_model": model}):
        with pytest.raises(McgError, match="neither beam search nor assisted"):
            generate(["He was. He was"], 4, processor, **options)
    for processors in ([processor, lambda _, scores: scores], [lambda *given: processor(*given)]):
        with pytest.raises(McgError, match="must itself be the last"):
            generate(["He"], 2, *processors)
    with pytest.raises(TypeError, match="not str"):
        logits_processor("hi", KEY, "gpt2")


def test_a_loop_of_ones_own_may_have_spare_logits(tokenizer):
    scores = torch.full((1, len(tokenizer) + 8), -torch.inf, dtype=torch.bfloat16)
    scores[0, -1] = 3
    processors = transformers.LogitsProcessorList([logits_processor("hi", KEY, tokenizer)])
    allowed = processors(torch.tensor([[0]]), scores).isfinite()
    assert torch.equal(allowed, scores.isfinite())
