"""Other people's models as agents. Each adapter is imported only once a model needs it."""

from mcg.agents.adapters._loading import candidate_agents, load_agent, load_model, resolve_agent
from mcg.agents.adapters._model_agent import (
    ModelAgent,
    actions_from_header,
    actions_to_header,
    model_distribution,
)

__all__: list[str] = []
