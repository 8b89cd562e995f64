"""One run of a learner, from its first step or its checkpoint to a portable agent."""

from mcg.train.running._checkpoint import checkpoint_path, choices_of
from mcg.train.running._export import assemble_agent
from mcg.train.running._learning import learn
from mcg.train.running._run import Result, Run, describe
