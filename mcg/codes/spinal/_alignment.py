"""Frame synchronisation: placing soft decisions in the cycle, by known variates.

Footage may start anywhere, and may lose or repeat frames. So before anything is decoded, the pilots
must tell which position each frame shows. Oversampled frames first get a clock. Then a hidden
Markov model gives each frame a posterior over positions, which the decoder mixes by.
"""

import math
from typing import NamedTuple

import numpy as np

from mcg._portable import Floats, Ints
from mcg.codes.spinal._clock_recovery import find_clock, normal_scores
from mcg.codes.spinal._encoder import PERIOD, SIZES_BY_SPACING, SpinalCode, is_sync_pilot
from mcg.codes.spinal._position_algorithms import FRAME_SKIPS
from mcg.codes.spinal._position_model import KnownVariates, PositionModel

_UNIFORM_SHARE = 0.01  # Mixed into each density, so that no single step rules a variate out.
_SKIP_SCALES = (1 / 64, 1.0)  # Most footage skips far less than a watcher's training data.
_MIN_WEIGHT = 1e-3  # A position with less posterior probability is left out.


class SoftDecisions(NamedTuple):
    """What a receiver infers from consecutive frames: a distribution for each variate.

    Attributes:
        densities: Of each frame's variates, shape (frames, dimensions, bins), with a mean of one.
        skips: The probability of each frame skip after each frame, shape (frames, FRAME_SKIPS).
            None if no frame is lost or repeated.
        phases: Frames a nominal step. With more than one, the frames are evenly spaced instants at
            which a step may have begun, and the known variates decide at which of them steps did.
    """

    densities: np.ndarray
    skips: Floats | None
    phases: int = 1


class BestModel(NamedTuple):
    """The model under which soft decisions best match some known variates.

    Attributes:
        model: Its frames are steps, once a clock is recovered.
        offsets: A shortlist of its likely states, shape (offsets,).
        evidence: Its log-likelihood ratio in bits, against plain play.
        cost: The bits that it takes to name this model among all that were tried.
    """

    model: PositionModel
    offsets: Ints
    evidence: float
    cost: float


class Alignment(NamedTuple):
    """A sparse posterior: `ratios[frames[i]]` is at `positions[i]` with probability `weights[i]`.

    Attributes:
        spacing: The distance between the pilots that were found.
        evidence: The sync pilots' log-likelihood ratio in bits, against plain play. Without a
            broadcast, each pilot spacing reaches b bits with a probability of about 2**-b at most.
        ratios: Each variate's density, shape (frames, dimensions, bins), with a mean of one.
        frames: Shape (entries,).
        positions: In the cycle, shape (entries,).
        weights: Shape (entries,).
    """

    spacing: int
    evidence: float
    ratios: np.ndarray
    frames: Ints
    positions: Ints
    weights: Floats


def best_model(decisions: SoftDecisions, known: KnownVariates) -> BestModel | None:
    """Return the best model of the frames, or None if no clock does better than chance."""
    densities, skips = decisions.densities, decisions.skips
    cost = 0.0
    if decisions.phases > 1:
        template = np.zeros((PERIOD, densities.shape[1]), np.float32)
        template[known.positions] = normal_scores(256)[known.variates]
        means = densities @ normal_scores(densities.shape[2]) / densities.shape[2]
        clock = find_clock(means, template, decisions.phases)
        if clock.evidence <= 0 or not len(clock.frames):
            return None
        densities, cost = densities[clock.frames], clock.cost
    ratios = ((1 - _UNIFORM_SHARE) * densities + _UNIFORM_SHARE).astype(np.float32)
    if skips is None:
        models = [PositionModel(ratios, np.eye(FRAME_SKIPS)[[1] * len(ratios)], 1.0)]
    else:
        models = [PositionModel(ratios, skips, scale) for scale in _SKIP_SCALES]
    sweeps = [(*model.sweep(known), model) for model in models]
    evidence, offsets, model = max(sweeps, key=lambda sweep: sweep[0])
    return BestModel(model, offsets, evidence, cost + math.log2(len(models)))


def align(code: SpinalCode, decisions: SoftDecisions) -> Alignment | None:
    """Return the best alignment by the sync pilots, or None if plain play is likelier."""
    trials = []
    for spacing in SIZES_BY_SPACING:
        pilot_positions = np.flatnonzero(is_sync_pilot(np.arange(PERIOD), spacing))
        pilots = KnownVariates(pilot_positions, code.sync_pilots(spacing, pilot_positions))
        found = best_model(decisions, pilots)
        if found:
            # The choice of a clock can make chance look like evidence, and a skip scale hardly can.
            evidence = found.evidence - (found.cost if decisions.phases > 1 else 0)
            trials.append((evidence, spacing, pilots, found))
    if not trials:
        return None
    evidence, spacing, pilots, found = max(trials, key=lambda trial: trial[0])
    if evidence <= 0:
        return None
    model = found.model
    positions, weights = model.posterior(pilots, found.offsets)
    likely = np.nonzero(weights > _MIN_WEIGHT)
    return Alignment(spacing, evidence, model.ratios, likely[0], positions[likely], weights[likely])
