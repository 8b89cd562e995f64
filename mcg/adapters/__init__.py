"""Other people's models as agents. Each adapter is imported only once a model needs it."""

from mcg.adapters._loading import candidate_agents, load_agent, resolve_agent

__all__: list[str] = []
