"""Other people's models as agents. Each adapter is imported only once a model needs it."""

from mcg.adapters._loading import candidate_agents, load_agent, load_model, resolve_agent
from mcg.adapters._model_agent import ModelAgent

__all__: list[str] = []
