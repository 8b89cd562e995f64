import math

import numpy as np
import pytest
import torch
import transformers

from mcg import McgError
from mcg._utils.files import data_folder
from mcg.coupling import ARIMEC, TIMEC
from mcg.priors import Factored, LanguageModel, Tabular, UniformBytes

ENGLISH = data_folder("priors") / "english"


def test_tables_by_hand():
    assert Tabular([0.25, 0.75]).evaluate([1]) == math.log(0.75)
    assert Factored([[0.5, 0.5], [0.1, 0.9]]).evaluate([0, 1]) == pytest.approx(math.log(0.45))
    assert UniformBytes(3).evaluate([1, 2]) == -math.inf
    sample, likelihood = UniformBytes(3, seed=0).sample()
    assert (len(sample), likelihood) == (3, pytest.approx(-24 * math.log(2)))
    assert TIMEC(Tabular([0.5, 0.5]), UniformBytes(1)).estimate_x_given_y([7])[1] == 0
    with pytest.raises(McgError, match="distribution sums to 2"):
        Tabular([1, 1])


def test_prompt_temperature_and_top_k_match_transformers():
    tokens = transformers.AutoTokenizer.from_pretrained(ENGLISH)("<|endoftext|>I went to").input_ids
    stock = transformers.AutoModelForCausalLM.from_pretrained(ENGLISH)
    top = (stock(torch.tensor([tokens])).logits[0, -1].detach() / 0.7).topk(5)
    masses = LanguageModel(prompt="I went to", temperature=0.7, top_k=5).conditional([])
    assert set(np.flatnonzero(masses)) == set(top.indices.tolist())
    np.testing.assert_allclose(masses[top.indices], top.values.softmax(0), rtol=0.02)


def test_a_language_model_is_a_marginal():
    coupling = ARIMEC(LanguageModel(length=6), LanguageModel(prompt="It was", length=30), seed=0)
    (x, y), _ = coupling.sample()
    assert (len(x), len(y)) == (6, 30)
    assert coupling.estimate_x_given_y(y)[0] == x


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
