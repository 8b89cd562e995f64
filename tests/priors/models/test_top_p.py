import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from stored import GOLDEN, KEY_FILE

import mcg
from mcg import McgError
from mcg.priors import LanguageModel, describe_prior
from mcg.priors.models import SharedPredictor
from mcg.priors.models._probabilities import keep_top_p
from mcg.stego import hide, reveal


@given(st.lists(st.integers(0, 70), min_size=1).filter(any), st.integers(1, 64))
def test_top_p_is_the_shortest_prefix_of_a_stable_sort(counts, sixty_fourths):
    expected, share = np.zeros(len(counts)), sixty_fourths / 64  # So that every sum is exact.
    for index in sorted(range(len(counts)), key=lambda index: -counts[index]):
        if expected.sum() < share * sum(counts):
            expected[index] = counts[index]
    assert keep_top_p(np.array(counts, float), share).tolist() == expected.tolist()


@pytest.mark.parametrize("top_k", [None, 50, 3000])
@pytest.mark.parametrize("top_p", [1e-6, 0.5, 0.95, 0.999])
def test_top_p_keeps_what_transformers_keeps(top_k, top_p):
    import torch
    from transformers import TopKLogitsWarper, TopPLogitsWarper

    predictor = LanguageModel(top_k=top_k, top_p=top_p).predictor
    logits = torch.tensor(np.random.default_rng(0).normal(0, 3, (4, 50257)))
    scores = TopKLogitsWarper(top_k)(None, logits) if top_k else logits
    expected = TopPLogitsWarper(top_p)(None, scores).isfinite().numpy()
    kept = [predictor.truncated(row) > 0 for row in logits.softmax(1).numpy()]
    assert np.array_equal(kept, expected)


def test_top_p_alone_lifts_the_default_top_k():
    def kept(**settings):
        predictor = LanguageModel(prompt="He saw the", **settings).predictor
        masses = predictor.top(predictor.start)
        for copy in predictor.fork(), SharedPredictor(predictor):
            assert np.array_equal(copy.top(copy.start), masses)
        return np.count_nonzero(masses)

    assert kept(top_k=50, top_p=0.95) < kept() == 50 < kept(top_p=0.95) < kept(top_p=1)
    assert describe_prior(LanguageModel(top_p=1)) == describe_prior(LanguageModel(top_k=None))
    assert "top_p" not in describe_prior(LanguageModel())


@pytest.mark.parametrize("top_p", [0, -0.5, 95, float("nan")])
def test_top_p_must_be_a_share(top_p):
    with pytest.raises(McgError, match="top_p must be above 0 and at most 1"):
        LanguageModel(top_p=top_p)


def test_a_trajectory_records_its_top_p():
    prior = LanguageModel(top_p=0.9)
    trajectory = mcg.load("CodeCart", prior=prior, coupler="interval").send("A zebra.", seed=0)
    assert (trajectory.header["format_version"], trajectory.header["prior"]["top_p"]) == (4, 0.9)
    assert mcg.receive(trajectory).message == "A zebra."
    for other in LanguageModel(top_k=None), LanguageModel(top_p=0.8):
        with pytest.raises(McgError, match="prior's top_p differs"):
            mcg.receive(trajectory, prior=other)


def test_the_golden_trajectory_of_format_3_is_read():
    assert (
        mcg.receive(GOLDEN / "trajectories/top-p/CodeCart.npz").message == "Meet me by the zebra."
    )


def test_the_golden_cover_is_read():
    text = (GOLDEN / "covers/top-p/cover.txt").read_text("utf-8")
    options = {"model": LanguageModel(top_p=0.95), "coupler": "interval"}
    assert reveal(text, KEY_FILE, **options) == "Meet me by the zebra."


def test_a_cover_needs_its_top_p():
    text = hide("At noon.", model=LanguageModel(top_p=0.9), coupler="interval")
    assert reveal(text, model=LanguageModel(top_p=0.9), coupler="interval") == "At noon."
    with pytest.raises(McgError, match="differs from the sender's"):
        reveal(text, model=LanguageModel(top_p=0.8), coupler="interval")
